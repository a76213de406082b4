"""A dialog's form: what it starts with, or what was typed and why that was refused."""

import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from aiohttp import web

from gateway.admin.console.rendering import dialog
from gateway.admin.console.visit import Visit
from gateway.manage.errors import InvalidError, ManageError, NotFoundError, UnauthenticatedError

GENERAL = ""
"""The key of a mistake that belongs to no one field."""


@dataclass
class Form:
    action: str
    values: Mapping[str, list[str]]
    mistakes: Mapping[str, str] = field(default_factory=dict)
    id: str = field(default_factory=lambda: secrets.token_urlsafe(16))

    def text(self, name: str) -> str:
        return next(iter(self.all(name)), "")

    def all(self, name: str) -> list[str]:
        return self.values.get(name, [])


async def run_dialog(
    visit: Visit,
    name: str,
    fields: Mapping[str, list[str]],
    submit: Callable[[Form], Awaitable[web.Response]],
    **values: object,
) -> web.Response:
    """Show the dialog with `fields` filled in, or act on it, showing it again if it is refused."""
    form = Form(visit.request.path, visit.posted if visit.submitted else fields)
    if not visit.submitted:
        return dialog(visit, name, 200, form=form, **values)
    # It stays the same form however often it is refused, so it never issues a second secret.
    form.id = form.text("form_id") or form.id
    try:
        return await submit(form)
    except (NotFoundError, UnauthenticatedError):
        raise
    except ManageError as error:
        form.mistakes = _by_field(error, fields)
        return dialog(visit, name, error.status, form=form, **values)


def _by_field(error: ManageError, shown: Mapping[str, object]) -> dict[str, str]:
    problems = {error.field or GENERAL: error.detail}
    if isinstance(error, InvalidError) and error.problems:
        problems = dict(error.problems)
    mistakes: dict[str, str] = {}
    for place, detail in problems.items():
        name = place.partition("[")[0].partition(".")[0]
        mistakes.setdefault(name if name in shown else GENERAL, _as_sentence(detail))
    return mistakes


def _as_sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")
