"""The pages in headless Chromium."""

import io
import shlex
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.reports.helpers import HOSTILE, crfdask, noisy, save_geotiff

playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")

BAND = "</text></svg><script>hacked=1</script>"
PHONE = {"viewport": {"width": 390, "height": 900}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    bands = np.stack([noisy(48, 400, 20, seed) for seed in range(2)])
    image = save_geotiff(folder / "a.tif", bands, [BAND, "second"])
    image = image.rename(folder / f"{HOSTILE}.tif")
    crfdask("preview", image, folder / "preview.html")
    output = folder / f"{HOSTILE}.zarr"
    crfdask("denoise", image, output, "--preset", "fast", "--report", folder / "report.html")
    return folder


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"]
        )
        yield browser
        browser.close()


@pytest.fixture
def visit(folder, browser):
    """Opens a page, and fails if it logs anything or asks for anything but itself."""
    contexts, problems = [], []

    def visit(name, **device):
        contexts.append(browser.new_context(offline=True, **device))
        page, url = contexts[-1].new_page(), (folder / name).as_uri()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.url == url or problems.append(request.url))
        page.goto(url)
        return page

    yield visit
    for context in contexts:
        context.close()
    assert problems == []


def shot(locator):
    return np.asarray(Image.open(io.BytesIO(locator.screenshot())).convert("RGB"), float)


def divider(page):
    """Return where the handle is drawn, in percent."""
    frame, handle = (page.locator(f"{c}:visible").bounding_box() for c in (".compare", ".handle"))
    return pytest.approx(100 * (handle["x"] + 1 - frame["x"]) / frame["width"], abs=0.7)


def point(page, percent):
    page.locator(".compare:visible").scroll_into_view_if_needed()
    frame = page.locator(".compare:visible").bounding_box()
    return {"x": frame["x"] + frame["width"] * percent / 100, "y": frame["y"] + frame["height"] / 2}


@pytest.mark.parametrize(("name", "suffix"), [("preview.html", "tif"), ("report.html", "zarr")])
def test_names_and_metadata_stay_text_and_a_phone_shows_it_all(visit, name, suffix):
    page = visit(name, **PHONE)
    assert page.inner_text("h1") == f"{HOSTILE}.{suffix}"
    assert page.title().startswith(HOSTILE)
    assert page.locator(".legend span").all_inner_texts() == [BAND, "second"]
    assert page.evaluate("window.hacked") is None
    assert page.locator("script").count() == 1
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.locator("polyline").count() == 4
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_the_mouse_and_the_keys_move_the_divider_over_the_picture(visit):
    page = visit("preview.html")
    page.mouse.move(**point(page, 50))
    page.mouse.down()
    page.mouse.move(**point(page, 20), steps=2)
    page.mouse.up()
    page.mouse.move(**point(page, 70))
    assert divider(page) == 20
    for _ in range(3):
        page.keyboard.press("ArrowRight")
    assert divider(page) == 23
    grain = {}
    for key in ("Home", "End"):
        page.keyboard.press(key)
        middle = shot(page.locator(".compare:visible"))[40:, 50:-50]
        grain[key] = np.abs(np.diff(middle, axis=1)).mean()
    assert grain["End"] > 3 * grain["Home"]


def test_a_finger_moves_the_divider(visit):
    page = visit("report.html", **PHONE)
    touch = page.context.new_cdp_session(page)
    for kind, percent in (("touchStart", 30), ("touchMove", 55), ("touchMove", 80)):
        touch.send(
            "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point(page, percent)]}
        )
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    playwright.expect(page.locator(".compare:visible input")).to_have_value("80")
    assert divider(page) == 80


def test_the_keyboard_alone_reaches_every_control(visit):
    page = visit("preview.html")
    for key in ("Tab", "Tab", "ArrowRight", "Tab", "ArrowLeft", "Tab", "ArrowLeft"):
        page.keyboard.press(key)
    assert page.inner_text("code:visible").endswith("--preset best --strength 0.7")
    assert divider(page) == 49


def test_the_buttons_change_the_pictures_and_the_command(visit, folder):
    page = visit("preview.html", permissions=["clipboard-read", "clipboard-write"])
    seen = []
    for label in ("balanced", "fast", "1.4", "2. Smooth area"):
        page.get_by_text(label, exact=True).click()
        seen += [page.get_attribute(f"{kind}:visible", "src") for kind in (".after", ".residual")]
        assert page.locator(".after:visible").count() == page.locator("code:visible").count() == 1
    assert len(set(seen)) == 8
    page.click("button:visible")
    playwright.expect(page.locator("button:visible")).to_have_text("Copied")
    assert shlex.split(page.evaluate("navigator.clipboard.readText()")) == [
        *("crfdask", "denoise", str(folder / f"{HOSTILE}.tif"), f"{HOSTILE}-denoised.zarr"),
        *("--preset", "fast", "--strength", "1.4"),
    ]


def test_the_marks_on_what_was_found_can_be_hidden(folder, visit):
    image = noisy(120, 160, 4) + np.random.default_rng(0).normal(0, 8, 160)
    image[10::20, 10::20] = 255
    source = save_geotiff(folder / "spotted.tif", image[None].clip(1, 255).astype(np.uint8))
    crfdask("preview", source, folder / "spotted.html")
    page = visit("spotted.html")
    marks = page.get_by_alt_text("What was found").first
    assert marks.is_visible()
    assert marks.evaluate("mark => getComputedStyle(mark).backgroundImage") == "none"
    assert page.get_by_role("img", name="Stripe profile, by column").is_visible()
    page.get_by_text("hidden", exact=True).click()
    assert not marks.is_visible()
