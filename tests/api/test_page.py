import io
import socket

from PIL import Image
from playwright.sync_api import expect

from tests.commands import refusal, serving


def shown(page, samples):
    """Wait for the gallery to list these samples' scores, and return its images."""
    gallery = page.locator("#candidates")
    labels = [f"#{rank} · {sample.score:.3f}" for rank, sample in enumerate(samples, 1)]
    expect(gallery.locator(".caption-label")).to_have_text(labels, timeout=60_000)
    addresses = [image.get_attribute("src") for image in gallery.locator("img").all()]
    images = [Image.open(io.BytesIO(page.request.get(address).body())) for address in addresses]
    return [image.resize((16, 16), Image.Resampling.NEAREST).tobytes() for image in images]


def test_a_caption_and_a_primer_give_the_models_ranked_candidates(project, model, page, tmp_path):
    primer, notes = tmp_path / "primer.png", tmp_path / "<b>notes.txt"
    Image.radial_gradient("L").save(primer)
    notes.write_text("not an image")
    caption, requested = "<i>red</i> heart / ❤", []
    page.on("request", lambda request: requested.append(request.url))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with serving("serve", "--model", project, "--port", port) as (_, address):
        page.goto(address)
        page.get_by_label("Caption").fill(caption)
        page.get_by_label("Caption").press("Enter")
        plain = model.generate(caption, keep=4)
        assert shown(page, plain) == [sample.image.tobytes() for sample in plain]

        def draw_with(path):
            page.locator("#primer input[type=file]").set_input_files(path)
            page.locator("#primer a[download]").wait_for()
            page.get_by_role("button", name="Draw", exact=True).click()

        draw_with(notes)
        page.get_by_text("The primer cannot be used").wait_for()
        page.locator("#primer").get_by_label("Clear").click()
        draw_with(primer)
        primed = model.generate(caption, keep=4, prime=primer)
        assert shown(page, primed) == [sample.image.tobytes() for sample in primed]
    assert [url for url in requested if not url.startswith((address, "data:", "blob:"))] == []


def test_a_port_that_cannot_be_used_is_named(project):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}" in refusal("serve", "--model", project, "--port", port)
    assert "--port must be" in refusal("serve", "--port", 70000)
