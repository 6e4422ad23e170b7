"""The console in headless Chromium. With TARN_SCREENSHOTS set to a folder, it leaves pictures of each page there."""

import base64
import json
import os
import pty
import re
import shutil
import signal
from pathlib import Path
from urllib.parse import quote

import pytest
from conftest import run
from playwright.sync_api import expect, sync_playwright

EVIL = "<img src=x onerror=alert(1)>"
ODD = "a\nb\u202egpj.exe #?&%+ \x1b[2J"
PIXEL = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///ywAAAAAAQABAAACAUwAOw==")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        # It may look up no name, and so reaches only the gateways.
        arguments = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=arguments)


@pytest.fixture(scope="module", autouse=True)
def files(tmp_path_factory):
    local = tmp_path_factory.mktemp("files")
    (local / "many").mkdir()
    for number in range(230):
        (local / f"many/part-{number:03}").touch()
    (local / EVIL).write_text(f"<script>alert(2)</script>{EVIL}\x1b]0;title\x07\n")
    (local / ODD).write_text("odd")
    (local / "pixel.gif").write_bytes(PIXEL)
    (local / "cold").write_bytes(os.urandom(1_500_000))
    # The copy of a private folder would be private too.
    local.chmod(0o755)
    run("tarn", "put", "-r", local, "/data")
    run("tarn", "admin", "remote", "add", f"file://{tmp_path_factory.mktemp('bucket')}")
    for tier in ["remote", "hdd", "ssd"]:
        run("tarn", "put", local / "cold", "/part")
        run("tarn", "tier", "set", "/part", tier, "--wait")
        run("tarn", "concat", "/data/table", "/part")
    run("tarn", "append", "/data/table", local / "cold")
    ring = run("tarn", "admin", "ring", "add", "naming").strip()
    run("tarn", "admin", "custody", "move", "/data/many", ring, "--from", "part-100")
    run("tarn", "admin", "custody", "move", "/data", ring, "--from", EVIL, "--to", "b")
    run("tarn", "admin", "account", "create", "acme")
    run("tarn", "admin", "account", "quota", "--space", "100MiB", "--entries", "300", "--writes", "5000")


@pytest.fixture
def page(browser):
    """Fails its test for any dialog that it did not expect, any error, and any request to another address."""
    surprises = []
    context = browser.new_context(viewport={"width": 1200, "height": 800})
    page = context.new_page()
    page.set_default_timeout(60_000)
    page.answers = []

    def answer(dialog):
        if dialog.type == "alert" or not page.answers:
            surprises.append(dialog.message)
            return dialog.dismiss()
        dialog.accept(page.answers.pop())

    page.on("dialog", answer)
    page.on("pageerror", surprises.append)
    page.on("console", lambda line: "Failed to load resource" in line.text or surprises.append(line.text))
    own = re.compile(rf"(blob:)?{re.escape(os.environ['TARN_HTTP_URL'])}/")
    page.on("request", lambda request: own.match(request.url) or surprises.append(request.url))
    yield page
    context.close()
    assert surprises == []


def sign_in(page, token=None):
    page.goto(run("tarn", "console", env=os.environ | ({"TARN_TOKEN": token} if token else {})).strip())
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    assert "token" not in page.url


def browse(page, path):
    page.goto(f"{os.environ['TARN_HTTP_URL']}/console/#/files?path={quote(path)}")


def photograph(page, name):
    if folder := os.environ.get("TARN_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_names_and_contents_stay_text(page):
    sign_in(page)
    browse(page, "/data")
    expect(page.get_by_role("link", name=r"a\nb\u{202e}gpj.exe #?&%+ \u{1b}[2J")).to_be_visible()
    page.get_by_role("link", name=EVIL).click()
    expect(page.locator("pre")).to_have_text(rf"<script>alert(2)</script>{EVIL}\u{{1b}}]0;title\u{{7}}")
    expect(page.locator("h1")).to_contain_text(EVIL)
    assert page.locator("main img, main script").count() == 0
    browse(page, f"/{EVIL}")
    expect(page.locator("main .banner")).to_have_text(f"/{EVIL}: no such file or folder")
    page.get_by_role("link", name="Custody").click()
    expect(page.locator(".shares > div", has_text=f"from {EVIL}, before b")).to_contain_text("Ring 6")
    expect(page.locator(".shares > div", has_text="from part-100")).to_contain_text("Ring 6")
    assert page.locator("main img").count() == 0


@pytest.mark.parametrize("command", [["ls", "/data"], ["cat", f"/data/{EVIL}"], ["tail", f"/data/{EVIL}"]])
def test_names_and_contents_stay_text_in_a_terminal(command):
    screen, terminal = pty.openpty()
    run("sh", "-c", f'exec tarn "$@" > {os.ttyname(terminal)}', "sh", *command)
    shown = os.read(screen, 65536).decode()
    assert EVIL in shown and r"\u{1b}" in shown and not re.search("[\x1b\x07\u202e]", shown)


def test_a_folder_comes_in_pages(page):
    sign_in(page)
    browse(page, "/data/many")
    seen = []
    for first in ["part-000", "part-100", "part-200"]:
        expect(page.locator("tbody a").first).to_have_text(first)
        seen += page.locator("tbody a").all_inner_texts()
        page.get_by_role("link", name="First page" if first == "part-200" else "Next page").click()
    assert seen == [f"part-{number:03}" for number in range(230)]


def test_a_file_goes_up_comes_down_and_is_replaced_only_when_asked(page):
    sign_in(page)
    browse(page, "/")
    page.answers = ["uploads"]
    page.get_by_role("button", name="New folder").click()
    page.get_by_role("link", name="uploads/").click()
    expect(page.get_by_text("This folder is empty.")).to_be_visible()
    for size, shown, answers in [(10, "10 B", []), (6 << 20, "6 MiB", [""])]:
        data = os.urandom(size)
        page.answers = answers
        page.locator("input[type=file]").set_input_files({"name": EVIL, "mimeType": "text/html", "buffer": data})
        expect(page.locator("tbody")).to_contain_text(shown)
        assert page.answers == []
    page.get_by_role("link", name=EVIL).click()
    expect(page.locator("pre")).to_contain_text(data[:8].hex(" "))
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert Path(download.value.path()).read_bytes() == data
    page.answers = [""]
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("This folder is empty.")).to_be_visible()

    browse(page, f"/data/{ODD}")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert Path(download.value.path()).read_text() == "odd"
    browse(page, "/data/pixel.gif")
    expect(page.locator("img.preview")).to_have_js_property("naturalWidth", 1)


def test_the_picture_has_each_replica_on_its_node(page):
    sign_in(page)
    browse(page, "/data/table")
    expect(page.locator(".lanes")).to_contain_text("object storage")
    extents = json.loads(run("tarn", "locate", "/data/table", "--json"))["extents"]
    assert {replica["tier"] for extent in extents for replica in extent["replicas"]} == {"ssd", "hdd", "remote"}
    assert page.locator(".lane > span").count() == sum(len(extent["replicas"]) for extent in extents)
    for extent in extents:
        for replica in extent["replicas"]:
            place = "object storage" if replica["tier"] == "remote" else replica["node"]
            block = page.locator(f".name:text-is('{place}') + .lane > [title*='{extent['id']}']")
            expect(block).to_have_attribute("title", re.compile(replica["tier"]))


def test_a_user_sees_only_what_their_token_allows(page):
    page.goto(os.environ["TARN_HTTP_URL"])
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_be_visible()
    run("tarn", "chmod", "600", "/data/cold")
    sign_in(page, run("tarn", "admin", "token", "create", "ann", "--role", "reader").strip())
    expect(page.locator("nav a")).to_have_text(["Files", "Accounts"])
    browse(page, "/data/cold")
    expect(page.locator("section", has_text="Preview")).to_contain_text("permission denied")
    assert page.get_by_role("button", name="Delete").count() == 0
    page.get_by_role("link", name="Accounts").click()
    expect(page.locator("h2")).to_have_text(["default"])
    run("tarn", "admin", "token", "revoke", "--user", "ann")
    expect(page.get_by_role("alert")).to_have_text("the token was revoked")
    expect(page.get_by_label("Token")).to_be_visible()


def test_charts_and_quotas_follow_the_traffic(page):
    sign_in(page)
    reads = page.locator(".key", has_text="read")
    expect(reads).to_have_text("read 0 B/s")
    run("tarn", "get", "/data/table", "table")
    expect(reads).to_have_text(re.compile(r"read [\d,.]+ [KM]iB/s"))
    page.get_by_role("link", name="Accounts").click()
    expect(page.locator("h2")).to_have_text(["acme", "default"])
    entries = json.loads(run("tarn", "admin", "account", "show", "--json"))["used"]["entries"]
    expect(page.get_by_text(f"{entries} of 300")).to_be_visible()


VIEWS = {
    "overview": ".chart",
    "cluster": "text=naming",
    "custody": ".shares",
    "files?path=/data": "text=pixel.gif",
    "files?path=/data/table": ".lane",
    "accounts": "text=acme",
    "jobs": "text=repair",
}


@pytest.mark.parametrize(("scheme", "width"), [("light", 1200), ("dark", 1200), ("light", 360), ("dark", 360)])
def test_each_page_fits_the_screen(page, scheme, width):
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": width, "height": 800})
    sign_in(page)
    for view, sign in VIEWS.items():
        page.goto(f"{os.environ['TARN_HTTP_URL']}/console/#/{view}")
        expect(page.locator(sign).first).to_be_visible()
        photograph(page, f"{scheme}-{width}-{view.split('/')[-1]}")
        assert page.evaluate("document.documentElement.scrollWidth") <= width, view
    red = int(re.search(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor"))[0])
    assert (red < 128) == (scheme == "dark")


def test_trouble_shows_without_a_reload(page):
    sign_in(page)
    expect(page.get_by_text("3 of 3")).to_be_visible()
    pid = Path(os.environ["TARN_CONFIG"]).with_name("node-3").joinpath("pid").read_text()
    os.kill(int(pid), signal.SIGSTOP)
    try:
        expect(page.locator(".banner", has_text="node-3 is down")).to_contain_text("tarn admin node remove node-3")
        expect(page.locator(".banner", has_text="too few replicas")).to_be_visible()
        assert page.get_by_text("Healthy").count() == 0
        photograph(page, "trouble")
    finally:
        os.kill(int(pid), signal.SIGCONT)
    expect(page.get_by_text("3 of 3")).to_be_visible()


def test_a_job_at_work_shows_how_far_it_is(page):
    sign_in(page)
    page.get_by_role("link", name="Jobs").click()
    # The test build holds repair up at its first copy.
    pauses = [Path(os.environ["TARN_CONFIG"]).with_name(f"node-{k}") / "faults/repair.listed" for k in (1, 2, 3)]
    for pause in pauses:
        pause.parent.mkdir(exist_ok=True)
        pause.write_text("pause")
    run("tarn", "put", "-", "/last", input="bytes")
    holder = json.loads(run("tarn", "locate", "/last", "--json"))["extents"][0]["replicas"][0]["node"]
    run("tarn", "admin", "node", "drain", holder)
    row = page.locator("section", has_text="At work").locator("tr", has_text="repair")
    expect(row.get_by_role("meter")).to_be_attached()
    photograph(page, "at-work")
    run("tarn", "admin", "node", "undrain", holder)
    for pause in pauses:
        pause.parent.rename(pause.parent.with_name("lifted"))
    expect(row).to_have_count(0)
