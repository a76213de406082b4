"""The routes for tenants and scopes."""

from gateway.admin.api.operations import Call, Operation
from gateway.manage import tenants
from gateway.manage.access import Permission
from gateway.manage.models import PageQuery, TenantCreate, TenantUpdate
from gateway.manage.views import PageOf, ScopeView, TenantView, tenant_view


async def list_tenants(call: Call) -> PageOf[TenantView]:
    """List the tenants, by slug"""
    page = await tenants.list_tenants(call.context, call.query)
    return PageOf[TenantView](items=[tenant_view(each) for each in page.items], next=page.next)


async def create_tenant(call: Call) -> TenantView:
    """Create a tenant"""
    created = await tenants.create_tenant(call.context, call.body)
    call.reached = created.reached
    return tenant_view(created.tenant)


async def get_tenant(call: Call) -> TenantView:
    """Show a tenant"""
    return tenant_view(call.tenant)


async def update_tenant(call: Call) -> TenantView:
    """Change a tenant"""
    changed = await tenants.update_tenant(call.context, call.slug, call.body)
    call.reached = changed.reached
    return tenant_view(changed.tenant)


async def list_scopes(call: Call) -> PageOf[ScopeView]:
    """List the scopes that the gateway knows"""
    items = [ScopeView(name=name, description=text) for name, text in call.config.scopes.items()]
    return PageOf[ScopeView](items=items, next=None)


_ALL, _ONE = "/tenants", "/tenants/{tenant}"

OPERATIONS = [
    Operation(
        "GET", _ALL, list_tenants, Permission.OPERATE, query=PageQuery, answer=PageOf[TenantView]
    ),
    Operation(
        "POST",
        _ALL,
        create_tenant,
        Permission.OPERATE,
        body=TenantCreate,
        answer=TenantView,
        status=201,
    ),
    Operation("GET", _ONE, get_tenant, Permission.LOOK, answer=TenantView),
    Operation(
        "PATCH", _ONE, update_tenant, Permission.OPERATE, body=TenantUpdate, answer=TenantView
    ),
    Operation("GET", "/scopes", list_scopes, Permission.LOOK, answer=PageOf[ScopeView]),
]
