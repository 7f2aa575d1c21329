"""`hyperspec app`."""

import asyncio
import os
import threading
import webbrowser

import click

from hyperspec.errors import require
from hyperspec.provenance import is_url


@click.command("app")
@click.argument("file", required=False)
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="Default: 5006, or any free one.")
@click.option("--no-browser", is_flag=True, help="Print the address and open no browser, as over SSH.")
def command(file: str | None, port: int | None, no_browser: bool) -> None:
    """Tune, run and inspect an analysis in the browser, without code.

    FILE is data or a recipe to start with. The app listens on 127.0.0.1 only.
    """
    if file is not None and not is_url(file):
        known = os.path.exists(os.path.expanduser(file)) or set(file) & set("*?[")
        require(known, f"{file} does not exist. Check the path.")
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    from hyperspec.viz.app.server import AppServer

    server = AppServer(file, port)
    try:
        server.start()
        click.echo(f"The app is at {server.url} (Ctrl-C stops it)")
        if not no_browser:
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        loop.run_forever()
    except KeyboardInterrupt:
        pass  # the usual way to end it
    finally:
        server.unlisten()
