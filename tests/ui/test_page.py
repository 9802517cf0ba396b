"""The settings screen in headless Chromium."""

import contextlib
import json
import re

import jwt
import pytest
from playwright.sync_api import expect, sync_playwright

from harness import ROOT, SECRET, Answer, Envoy, service
from harness.screen import screen_for

MARKUP = "<script>document.title='x'</script><img src=x>"
CONFIG = service(response={"expires_in": {"unit": "milliseconds"}})
CONFIG["clients"] += [{"id": "bare", "secret": SECRET}, {"id": MARKUP, "secret": SECRET}]
CONFIG["endpoints"].append({"path": "/legacy", "mode": "rewrite"})
FIELDS = ["access_token", "token_type", "expires_in", "refresh_token", "scope"]
UPSTREAM = '{"z":1.0,"access_token":"tok-1","expires_in":"60","10":12345678901234567890}'

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=ROOT / ".tools/chromium")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "tokens.json").write_text(json.dumps(CONFIG, indent=2))
    return tmp_path / "tokens.json"


@contextlib.contextmanager
def opened(browser, file, **options):
    """Any error in the page fails the test, a breach of its content policy too."""
    errors = []
    with screen_for(file) as screen, browser.new_context(**options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda it: "Content Security" in it.text and errors.append(it.text))
        page.goto(screen.url)
        yield settled(page)
    assert errors == []


@pytest.fixture
def page(browser, file):
    with opened(browser, file) as page:
        yield page


def settled(page):
    expect(page.locator("main")).to_have_attribute("aria-busy", "false")
    return page


def named(page, role, name):
    return page.get_by_role(role, name=name, exact=True)


def apply(page):
    named(settled(page), "button", "Apply changes").click()
    expect(page.get_by_role("status")).to_contain_text("Applied")
    settled(page)


def preview(page, path="/token", client="app", user="", scope=""):
    named(page, "combobox", "Endpoint").select_option(label=path)
    named(page, "combobox", "Client").fill(client)
    named(page, "combobox", "User").fill(user)
    named(page, "textbox", "Requested scope").fill(scope)
    return int(settled(page).text_content("#after-status")), page.text_content("#after")


def comparable(body):
    """The members in order, but for what differs between any two tokens."""
    body = re.sub(r'"(ey[\w.-]+|<access token>)"', '"A"', body)
    body = re.sub(r'"(twr1_[\w-]+|<refresh token>)"', '"R"', body)
    return json.loads(
        re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z", "T", body), object_pairs_hook=list, parse_float=str
    )


def test_envoy_answers_as_the_preview_said_after_every_setting_is_changed(page, file):
    def rename():
        for field in FIELDS:
            named(page, "textbox", f"{field} name").fill(field.title())
        named(page, "combobox", "expires_in unit").select_option("seconds")
        named(page, "combobox", "On scope mismatch").select_option("lenient")
        named(page, "combobox", "When no scope is requested").select_option("all")
        named(page, "checkbox", "Reject without roles").check()

    def leave_out():
        for field in FIELDS[1:]:
            named(page, "checkbox", f"Include {field}").uncheck()

    questions = [
        ("/token", "app", "", ""), ("/token", "app", "ada", "read admin"), ("/token", "bare", "", "read"),
        ("/legacy", "app", "", "write admin"),
    ]  # fmt: skip
    assert named(page, "checkbox", "Include access_token").count() == 0
    preview(page, "/legacy")
    named(page, "textbox", "Upstream response").fill(UPSTREAM)
    answers = set()
    with Envoy(CONFIG) as envoy:
        envoy.upstream.answer = Answer(UPSTREAM.encode())
        for change in (None, rename, leave_out):
            if change:
                change()
            said = [preview(page, *question) for question in questions]
            if change:
                apply(page)
                envoy.update(json.loads(file.read_text()))
            for (path, client, user, scope), (status, body) in zip(questions, said, strict=True):
                real = envoy.token(path, scope or None, user, client=client)
                assert (real.status, comparable(real.body.decode())) == (status, comparable(body))
                answers.add(repr(comparable(body)))

        preview(page, user="ada", scope="read")
        claims = json.loads(page.text_content("#jwt").split("\n", 1)[1])
        token = envoy.token(scope="read", user="ada").json["Access_Token"]
        real = jwt.decode(token, options={"verify_signature": False})
        assert {name for name in claims | real if claims.get(name) != real.get(name)} <= {
            "iat",
            "exp",
            "jti",
            "tw_family",
        }
    assert len(answers) >= 9
    written = json.loads(file.read_text())
    assert written["scope"] == {
        "on_mismatch": "lenient",
        "when_not_requested": "all",
        "reject_without_roles": True,
    }
    assert written["response"]["expires_in"] == {
        "unit": "seconds",
        "name": "Expires_In",
        "include": False,
    }


def test_each_row_of_the_scope_table_can_be_the_one_that_decided(page):
    def row(client, scope):
        preview(page, client=client, scope=scope)
        rows = page.locator("#scope-table tr").all()
        [marked] = [index for index, it in enumerate(rows) if it.get_attribute("aria-current")]
        return marked

    assert [row("app", ""), row("bare", "x"), row("app", "read"), row("app", "x")] == [0, 4, 5, 6]
    named(page, "combobox", "When no scope is requested").select_option("all")
    named(page, "combobox", "On scope mismatch").select_option("lenient")
    named(page, "checkbox", "Reject without roles").check()
    assert [row("app", ""), row("bare", "x"), row("app", "x")] == [1, 3, 7]
    named(page, "combobox", "On scope mismatch").select_option("ignore_request")
    assert row("app", "x") == 2


def test_a_layer_shows_what_it_inherits_and_a_name_stays_text(page, file):
    unit, source = (
        named(page, "combobox", "expires_in unit"),
        page.locator('[id="response.expires_in.unit-source"]'),
    )
    named(page, "combobox", "Layer").select_option(label="Endpoint /token")
    expect(source).to_have_text("from all")
    unit.select_option("seconds")
    named(settled(page), "combobox", "Layer").select_option(label="One client")
    named(page, "combobox", "Client to edit").fill(MARKUP)
    expect(source).to_have_text("from the endpoint")
    expect(page.locator("#affected code")).to_have_text([MARKUP, "app", "bare"])
    named(settled(page), "textbox", "scope name").fill(MARKUP)
    apply(page)
    assert page.title() == "Token Management Settings" and page.locator("main img").count() == 0
    assert json.loads(file.read_text())["clients"][2]["response"] == {"scope": {"name": MARKUP}}
    named(page, "button", "Reset").click()
    apply(page)
    assert json.loads(file.read_text())["clients"] == CONFIG["clients"]


def test_an_error_stands_beside_its_control_and_blocks_the_button(page):
    box, button = named(page, "textbox", "scope name"), named(page, "button", "Apply changes")
    for name, cause in [("token_type", "collides"), ("", "blank")]:
        box.fill(name)
        expect(box).to_have_accessible_description(re.compile(cause))
        expect(button).to_be_disabled()
    box.fill("granted")
    expect(button).to_be_enabled()
    box.fill("scope")
    expect(page.locator("#affected")).to_have_text("Nobody would get another answer.")
    expect(button).to_be_disabled()


def test_a_concurrent_edit_and_a_read_only_file_are_explained(page, file):
    named(page, "textbox", "scope name").fill("granted")
    settled(page)
    file.write_text(theirs := json.dumps(CONFIG | {"scope": {"on_mismatch": "Lenient"}}))
    file.chmod(0o444)
    named(page, "button", "Apply changes").click()
    expect(page.get_by_role("alert")).to_contain_text("changed on disk")
    named(page, "button", "Read the file again").click()
    expect(named(page, "combobox", "On scope mismatch")).to_have_value("lenient")
    named(page, "textbox", "scope name").fill("granted")
    expect(settled(page).get_by_role("status")).to_have_text("The file is read-only")
    expect(named(page, "button", "Apply changes")).to_be_disabled()
    assert file.read_text() == theirs


def test_the_keyboard_alone_edits_applies_and_opens_the_manifest_in_a_narrow_window(browser, file):
    with opened(browser, file, viewport={"width": 360, "height": 700}) as page:

        def go_to(target, key):
            for _ in range(30):
                if target.evaluate("it => it === document.activeElement"):
                    return
                page.keyboard.press(key)
            pytest.fail("the keyboard does not reach it")

        go_to(named(page, "checkbox", "Include scope"), "Tab")
        page.keyboard.press("Space")
        go_to(named(settled(page), "button", "Apply changes"), "Shift+Tab")
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_have_text("Applied 1 change")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.keyboard.press("Enter")
        expect(page.get_by_role("dialog")).to_contain_text('"include": false')


def test_ten_thousand_clients_are_counted_and_few_are_drawn(browser, file):
    clients = [{"id": f"c{n}", "secret": SECRET, "roles": [f"r{n}"]} for n in range(10_000)]
    file.write_text(json.dumps(CONFIG | {"clients": clients}))
    with opened(browser, file) as page:
        named(page, "combobox", "expires_in unit").select_option("seconds")
        expect(page.locator("#affected-count")).to_have_text("10,000 clients")
        assert page.locator("#affected code").count() < 100


def test_the_preview_knows_exchange_other_proofs_and_users_kept_elsewhere(browser, file):
    config = service(
        user_service={
            "cluster": "users",
            "url": "http://users/",
            "headers": {"x-key": "a-key-of-theirs"},
        }
    )
    config["clients"] = [
        {
            "id": "app",
            "certificate": {"dns": "app"},
            "roles": ["read"],
            "exchange": {"from": "self"},
        }
    ]
    config["endpoints"][0]["grants"] = [
        "password",
        "urn:ietf:params:oauth:grant-type:token-exchange",
    ]
    file.write_text(json.dumps(config))
    with opened(browser, file) as page:
        assert preview(page, user="unlisted", scope="read")[0] == 200
        expect(page.locator("#proofs")).to_contain_text("certificate")
        named(page, "textbox", "Scope of a token to exchange").fill("read write")
        status, body = preview(page, user="ada")
        assert status == 200 and "issued_token_type" in body and '"scope":"read"' in body
        page.click("#show-manifest")
        expect(page.locator("body")).to_contain_text("(hidden)")
        assert "a-key-of-theirs" not in page.content()


def test_max_logins_is_written_as_a_number_and_a_refresh_field_shows(page, file):
    named(page, "textbox", "Most logins at once").fill("2")
    named(page, "checkbox", "Include refresh_count").check()
    assert '"X-RefreshCount":"0"' in preview(page, user="ada")[1].replace(" ", "")
    expect(page.locator("#affected")).to_contain_text("token.max_logins")
    apply(page)
    assert json.loads(file.read_text())["token"]["max_logins"] == 2
    expect(named(page, "textbox", "Most logins at once")).to_have_value("2")
