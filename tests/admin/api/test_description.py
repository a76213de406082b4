"""Schemathesis drives a running node from its own OpenAPI description."""

import itertools

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import checks
from schemathesis.specs.openapi import checks as openapi_checks

from gateway.admin.api.table import OPERATIONS
from tests.support.nodes import ADMIN_TOKEN

CHECKS = [
    checks.not_a_server_error,
    openapi_checks.status_code_conformance,
    openapi_checks.content_type_conformance,
    openapi_checks.response_headers_conformance,
    openapi_checks.response_schema_conformance,
]


@pytest.fixture(scope="module")
def description(node):
    return schemathesis.openapi.from_url(f"{node.admin_url}/api/v1/openapi.json")


def test_the_description_is_valid_openapi(description):
    description.validate()
    described = {(m, path) for path, item in description.raw_schema["paths"].items() for m in item}
    assert described == {(each.method.lower(), each.path) for each in OPERATIONS}


@pytest.mark.parametrize("route", OPERATIONS, ids=lambda each: f"{each.method} {each.path}")
def test_no_call_gets_a_500_or_an_answer_off_the_description(node, description, route):
    operation, tenant = description[route.path][route.method], node.new_tenant(max_tokens=10_000)
    statuses = set()

    def existing_id():
        if "/users" not in route.path:
            return node.new_token(tenant).id
        user = {"email": f"user{next(numbers)}@example.com", "role": "viewer"}
        return node.manage("POST", f"/tenants/{tenant}/users", user)["id"]

    def check(case, on_real_objects):
        # Made-up names would end at the 404, before the rest of the call is read.
        if on_real_objects and "tenant" in case.path_parameters:
            case.path_parameters["tenant"] = tenant
            if "id" in case.path_parameters:
                case.path_parameters["id"] = existing_id()
        headers = {"Authorization": f"Bearer {ADMIN_TOKEN}"}
        statuses.add(case.call_and_validate(headers=headers, checks=CHECKS).status_code)

    numbers = itertools.count()
    modes = list(schemathesis.GenerationMode)
    cases = st.one_of(operation.as_strategy(generation_mode=mode) for mode in modes)

    @settings(max_examples=20, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    @given(cases)
    def check_generated(case):
        check(case, on_real_objects=next(numbers) % 7 != 6)

    for example in operation.get_strategies_from_examples():
        settings(max_examples=1, suppress_health_check=list(HealthCheck))(
            given(example)(lambda case: check(case, True))
        )()
    check_generated()
    assert statuses - {401, 404}, "no call got past the caller's check"
