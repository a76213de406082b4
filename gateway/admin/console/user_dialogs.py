"""The dialogs that add, change and remove users."""

from aiohttp import web

from gateway.admin.console.forms import Form, run_dialog
from gateway.admin.console.rendering import done
from gateway.admin.console.visit import Visit
from gateway.manage import users
from gateway.manage.fields import parse


async def add(visit: Visit) -> web.Response:
    async def submit(form: Form) -> web.Response:
        request = parse(users.UserCreate, {name: form.text(name) for name in fields})
        user = await users.add_user(visit.context, visit.slug, request)
        return done(visit, f"Added {user.name}.")

    fields = {"email": [], "role": ["member"]}
    single_sign_on = visit.config.admin.oidc is not None
    return await run_dialog(visit, "user", fields, submit, user=None, single_sign_on=single_sign_on)


async def set_role(visit: Visit) -> web.Response:
    user = await users.get_user(visit.context, visit.slug, visit.request.match_info["id"])

    async def submit(form: Form) -> web.Response:
        request = parse(users.RoleChange, {"role": form.text("role")})
        await users.change_role(visit.context, visit.slug, user.id, request)
        return done(visit, f"{user.name} now has the role {request.role}.")

    return await run_dialog(visit, "user", {"role": [user.role]}, submit, user=user)


async def remove(visit: Visit) -> web.Response:
    user = await users.get_user(visit.context, visit.slug, visit.request.match_info["id"])

    async def submit(_: Form) -> web.Response:
        await users.remove_user(visit.context, visit.slug, user.id)
        return done(visit, f"Removed {user.name}.")

    return await run_dialog(visit, "remove_user", {}, submit, user=user)
