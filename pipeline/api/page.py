"""The page of `tessera serve`. It listens on this computer only, and calls no other."""

import html
from functools import partial
from typing import Any

import gradio as gr
from PIL import Image

from pipeline.api.main_thread import MainThread
from pipeline.api.model import Model
from pipeline.core.errors import TesseraError

HOST = "127.0.0.1"
MAX_CANDIDATES = 512
SHOWN_PIXELS = 256
KEPT_SECONDS = 3600
FONTS = ["system-ui", "sans-serif"]  # Gradio's own come from Google's servers


def _enlarged(image: Image.Image) -> Image.Image:
    zoom = max(1, SHOWN_PIXELS // image.width)
    return image.resize((image.width * zoom, image.height * zoom), Image.Resampling.NEAREST)


def build_page(model: Model, main: MainThread) -> gr.Blocks:
    defaults = model.defaults

    def draw(caption: str, primer: str | None, rows: int, *values: Any) -> list[Any]:
        chosen = dict(zip(settings, values, strict=True))
        priming: dict[str, Any] = {"prime": primer, "prime_rows": rows if primer else None}
        job = partial(model.generate, caption or "", keep=chosen["candidates"], **priming, **chosen)
        try:
            samples = main.call(job)
        except TesseraError as error:  # Gradio shows the message as HTML
            message = str(error).replace(primer, "The primer") if primer else str(error)
            raise gr.Error(html.escape(message), print_exception=False) from None
        return [
            (_enlarged(sample.image), f"#{rank} · {sample.score:.3f}")
            for rank, sample in enumerate(samples, 1)
        ]

    kept = (KEPT_SECONDS, KEPT_SECONDS)
    with gr.Blocks(title="Tessera", analytics_enabled=False, delete_cache=kept) as page:
        gr.Markdown("# Tessera")
        with gr.Row():
            with gr.Column(scale=1):
                caption = gr.Textbox(label="Caption", autofocus=True)
                button = gr.Button("Draw", variant="primary")
                most = max(MAX_CANDIDATES, defaults.candidates)
                settings = {
                    "candidates": gr.Slider(
                        1, most, min(defaults.candidates, 32), step=1, label="Candidates"
                    ),
                    "temperature": gr.Number(defaults.temperature, label="Temperature", step=0.05),
                    "guidance": gr.Number(
                        defaults.guidance,
                        label="Guidance",
                        step=0.5,
                        visible=model.caption_dropout > 0,
                    ),
                    "seed": gr.Number(defaults.seed, label="Seed", precision=0),
                }
                # A plain file, so that Tessera's decoder reads it and not Gradio's.
                primer = gr.File(
                    label="Primer: an image whose top is kept", height=140, elem_id="primer"
                )
                rows = gr.Number(
                    model.default_prime_rows, label=f"Rows kept, of {model.grid}", precision=0
                )
            gallery = gr.Gallery(
                label="Candidates, best first",
                columns=6,
                format="png",
                height="auto",
                object_fit="contain",
                interactive=False,
                scale=3,
                elem_id="candidates",
            )
        inputs = [caption, primer, rows, *settings.values()]
        gr.on([button.click, caption.submit], draw, inputs, gallery, api_visibility="private")
    return page


def serve(model: Model, port: int) -> None:
    main = MainThread()
    page = build_page(model, main)
    try:
        page.launch(
            server_name=HOST,
            server_port=port,
            share=False,
            ssr_mode=False,
            mcp_server=False,
            enable_monitoring=False,
            quiet=True,
            prevent_thread_lock=True,
            footer_links=[],
            max_file_size="200mb",
            theme=gr.themes.Default(font=FONTS, font_mono=["monospace"]),
        )
    except OSError:
        raise TesseraError(f"port {port} cannot be used. Choose another with --port.") from None
    print(f"Open http://{HOST}:{port} in a browser. Ctrl-C stops the server.", flush=True)
    try:
        main.work()
    except KeyboardInterrupt:
        page.close(verbose=False)
