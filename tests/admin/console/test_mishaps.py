"""Second clicks, second tabs and answers that never come, in Chromium."""

from playwright.sync_api import expect

from tests.admin.console.visitors import double_click, enter, new_link, part, tokens_of
from tests.support.waiting import wait_until


def test_a_double_click_on_a_link_signs_in(new_page, node, tenant):
    page, methods = new_page(), []
    page.on("request", lambda sent: methods.append(sent.method))
    page.goto(new_link(node, tenant))
    double_click(page.get_by_role("button", name="Continue"))
    expect(part(page, "page")).to_be_visible()
    assert methods.count("POST") == 1


def test_a_used_link_leads_on_whoever_is_still_signed_in(new_page, node, tenant):
    link = new_link(node, tenant)
    page = enter(new_page(), link)
    assert page.goto(link).status == 403
    expect(page.get_by_role("main")).to_contain_text(f"still signed in to {tenant}")
    page.get_by_role("link", name="Back to API Access").click()
    expect(part(page, "page")).to_be_visible()


def test_a_tab_left_behind_neither_shows_nor_changes_the_next_tenant(page, node):
    other = node.new_token(name="Of the other tenant")
    enter(page.context.new_page(), new_link(node, other.tenant))
    for label in ("Create token", "Revoke all…", "Add user", "Refresh"):
        page.get_by_role("status").evaluate("toast => toast.replaceChildren()")
        page.get_by_role("button", name=label, exact=True).click()
        expect(page.get_by_role("status")).to_contain_text(f"now signed in to {other.tenant}")
        expect(page.locator("dialog, [aria-busy]")).to_have_count(0)
    assert other.name not in page.content()


def test_a_failure_is_told_even_if_its_dialog_was_closed(page, node, tenant):
    node.new_token(tenant)
    page.reload()
    part(page, "revoke-button").click()
    expect(page.locator("dialog")).to_be_visible()
    held = []
    page.route("**/revoke", lambda route: held.append(route))
    page.get_by_role("button", name="Revoke token").click()
    page.keyboard.press("Escape")
    expect(page.locator("dialog")).to_have_count(0)
    wait_until(lambda: page.title() and held)[0].abort()
    expect(page.get_by_role("status")).to_contain_text("did not answer")


def test_saving_a_name_keeps_what_someone_else_narrowed_meanwhile(page, node, tenant):
    token = node.new_token(tenant, scopes=["read", "write-events"])
    page.reload()
    part(page, "edit-button").click()
    name = page.get_by_label("Name", exact=True)
    name.fill(" ")
    narrowed = {"scopes": ["read"], "allow_ips": ["10.0.0.0/8"]}
    node.manage("PATCH", f"/tenants/{tenant}/tokens/{token.id}", narrowed)
    name.press("Enter")
    expect(name).to_have_attribute("aria-invalid", "true")
    name.fill("Renamed")
    name.press("Enter")
    expect(page.get_by_role("status")).to_have_text("Saved Renamed.")
    assert tokens_of(node, tenant)[0].items() >= narrowed.items()

    part(page, "edit-button").click()
    page.get_by_role("button", name="Save changes").click()
    expect(page.locator("dialog")).to_have_count(0)
