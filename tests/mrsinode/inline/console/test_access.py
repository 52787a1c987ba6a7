"""Who the console answers, and what it hands out."""

import socket

import pytest

from mrsinode.inline.console.access import Rules
from recon_core.errors import InputError
from tests.support.console import ask
from tests.support.receiving import receiving_node

TOKEN = "correct-horse-battery-ü"
RESULT = "20260102-030405-abcdef"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("console")


@pytest.fixture(scope="module")
def url(folder):
    with receiving_node(folder / "node", console_port=0, dicom_port=None) as running:
        yield running.node.console_url


def test_it_listens_on_loopback_and_forbids_foreign_content(url):
    page = ask(url, "/")
    assert url.startswith("http://127.0.0.1:")
    assert page.status == 200
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert page.headers["Cache-Control"] == "no-store"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1234"}, 200),
        ({"Host": "[::1]:80", "Origin": "http://[::1]:80"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Host": ""}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
    ids=str,
)
def test_host_and_origin(url, headers, status):
    assert ask(url, "/api/state", headers=headers).status == status
    assert (ask(url, "/api/slab", {}, headers).status == 403) == (status == 403)


def test_a_link_from_elsewhere_opens_the_page(url):
    assert ask(url, "/", headers={"Sec-Fetch-Site": "cross-site"}).status == 200


def test_a_request_is_json_of_limited_size(url):
    assert (
        ask(url, f"/api/scans/{RESULT}/send", body="{}", headers={"Content-Type": "text/plain"}).status == 415
    )
    assert ask(url, "/api/slab", {}, {"Content-Length": str(10**10)}).status == 413
    for body in ("[" * 100_000, "\xff", '{"matrix": [1, 2, 1e99]}'):
        assert ask(url, "/api/slab", body=body, headers={"Content-Type": "application/json"}).status == 400


def test_only_a_results_own_files_are_served(url, folder):
    result, linked = folder / "node" / RESULT, folder / "node" / RESULT.replace("abc", "bbb")
    result.mkdir(parents=True)
    for path in (folder / "report.html", result / "report.html", result / "notes.txt"):
        path.write_text(path.parent.name)
    (result / "summary.json").symlink_to(folder / "report.html")
    linked.symlink_to(folder)
    report = ask(url, f"/results/{RESULT}/report.html")
    assert report.body.decode() == RESULT
    assert report.headers["Content-Security-Policy"].startswith("sandbox allow-scripts;")
    for path in (
        f"/results/{RESULT}/notes.txt",
        f"/results/{RESULT}/summary.json",
        f"/results/{linked.name}/report.html",
        "/results/../report.html",
        "/results/%2e%2e/report.html",
        f"/results/{RESULT}/..%2f..%2freport.html",
        f"/results/{RESULT}%00/report.html",
        f"/plans/../{RESULT}/report.html",
        "/page/..%2faccess.py",
        "/api/scans/../spectra",
    ):
        assert ask(url, path).status == 404, path
    assert ask(url, "/api/examinations/../approve", {}).status == 404
    assert ask(url, "/api/scans/../again", {}).status == 400


def test_with_a_token_nothing_is_shown_before_signing_in(tmp_path):
    with receiving_node(tmp_path, console_port=0, console_token=TOKEN, dicom_port=None) as running:
        url = running.node.console_url
        assert b'type="password"' in ask(url, "/").body
        for path in ("/", "/api/state", "/page/main.js", f"/results/{RESULT}/report.html", "/?token=wrong"):
            assert ask(url, path).status == 401
        assert ask(url, "/api/slab", {}, {"Authorization": "Bearer wrong"}).status == 401
        assert ask(url, "/api/state", headers={"Authorization": f"Bearer {TOKEN}".encode()}).status == 200
        assert b"not the token" in ask(url, "/", body="token=wrong").body

        typed = "token=correct-horse-battery-%C3%BC"
        for answer in (ask(url, "/", body=typed), ask(url, f"/?{typed}")):
            cookie = answer.headers["Set-Cookie"]
            assert (answer.status, answer.headers["Location"]) == (303, "/")
            assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "horse" not in cookie
            assert ask(url, "/api/state", headers={"Cookie": cookie.partition(";")[0]}).status == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.7", "scanner.example"])
def test_any_address_but_loopback_needs_a_token(host):
    with pytest.raises(InputError, match="needs a token"):
        Rules(host, None)
    with pytest.raises(InputError, match="too short"):
        Rules(host, "secret")


def test_beyond_loopback_it_knows_its_own_names_and_honours_allow():
    rules = Rules("scanner.example", TOKEN, ["192.0.2.0/25"])
    assert all(
        map(rules.answers_to, ("Scanner.example:80", "192.0.2.7:80", socket.gethostname(), "localhost"))
    )
    assert not rules.answers_to("scanner.example.rebound.example")
    assert [rules.admits(client) for client in ("192.0.2.9", "127.0.0.1", "192.0.2.200", "")] == [1, 1, 0, 0]


def test_a_port_that_is_taken_is_a_clear_error(url, tmp_path):
    with (
        pytest.raises(InputError, match="Choose another --console-host or --console"),
        receiving_node(tmp_path, console_port=int(url.split(":")[2][:-1]), dicom_port=None),
    ):
        pass
