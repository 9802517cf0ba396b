"""The docs' configurations load, and `check` agrees with the filter on them and on broken ones."""

import json
import re

import jsonschema
import pytest

from harness import ROOT, Envoy, eventually, issuing, tokenwright
from harness.documented import configurations_in, environment_for

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
DOCUMENTED = configurations_in(PAGES)

GOOD = json.dumps(issuing())
BROKEN = [
    GOOD[:-1],
    GOOD.replace('"issuer"', '"issuer": "x", "issuer"'),
    GOOD.replace("HS256", "RS256"),
    *map(json.dumps, [
        {},
        issuing(keys=[]),
        issuing(isuer="x"),
        issuing(token={"claims": {"exp": 1}}),
        issuing(response={"scope": {"name": "expires_in"}}),
        issuing(clients=[{"id": "app", "secret": {"env": "UNSET"}}]),
        issuing(store={"type": "none"}, token={"refresh": {"max_count": 1}}),
        issuing(endpoints=[{"path": "/a", "mode": "issue", "name": "a.b"}]),
    ]),
]  # fmt: skip
ODDLY_WRITTEN = [
    "\ufeff" + GOOD,
    GOOD.replace('"issue"', '"Issue"'),
    json.dumps(issuing(store={"capacity": 10.0})),
]


def test_check_and_the_filter_accept_and_refuse_the_same_configurations():
    env = environment_for(DOCUMENTED)
    assert len(DOCUMENTED) >= 7
    cases = [(text, True) for text in [*map(json.dumps, DOCUMENTED), *ODDLY_WRITTEN]] + [
        (text, False) for text in BROKEN
    ]
    with Envoy(issuing(token={"lifetime": "1s"}), env=env) as envoy:

        def updates():
            stats = envoy.admin("/stats?filter=lds.update_(success|rejected)$")
            return {name: int(count) for name, count in re.findall(r"update_(\w+): (\d+)", stats)}

        for text, is_good in cases:
            before, logged = updates(), len(envoy.log)
            envoy.reconfigure(text)
            eventually(lambda before=before: updates() != before, 30)
            checked = tokenwright(
                "check", "--strict", "-", config=text.encode(), env=env, status=0 if is_good else 1
            )
            assert updates()["success"] - before["success"] == is_good, text
            assert (
                is_good
                or checked.stderr.splitlines()[0].removeprefix("error: ") in envoy.log[logged:]
            )


def test_the_docs_configurations_fit_the_schema_and_the_reference_has_every_key():
    schema = tokenwright("schema").stdout
    for config in DOCUMENTED:
        jsonschema.validate(config, json.loads(schema))
    keys = set()
    json.loads(schema, object_hook=lambda node: keys.update(node.get("properties", [])) or node)
    words = set(re.findall(r"[\w$]+", " ".join(re.findall(r"`[^`\n]+`", "".join(PAGES.values())))))
    assert len(keys) > 60 and keys - words == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", PAGES[page]):
        file = (page.parent / target).resolve() if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[file], re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ], anchor
