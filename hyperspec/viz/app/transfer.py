"""Buttons that move files between the browser and the app."""

import base64
from collections.abc import Callable
from typing import Any, ClassVar

import param
from panel.reactive import ReactiveHTML

from hyperspec.viz.app.notices import Notice, attempt
from hyperspec.viz.app.workspace import Upload, Workspace

# Pieces of 4 MB pass any web socket, Jupyter's included. Each waits for the answer to the one before.
_SEND = """
const files = Array.from(picker.files), id = Math.random()
const total = files.reduce((sum, file) => sum + file.size, 0)
let index = 0, offset = 0, sent = 0
const encoded = (blob) => new Promise((resolve, reject) => {
  const reader = new FileReader()
  reader.onload = () => resolve(blob.size ? reader.result.slice(reader.result.lastIndexOf(",") + 1) : "")
  reader.onerror = reject
  reader.readAsDataURL(blob)
})
state.next = async () => {
  const parts = []
  for (let room = 4e6; room > 0 && index < files.length; ) {
    const file = files[index], blob = file.slice(offset, offset + room)
    parts.push([file.name, offset, await encoded(blob)])
    room -= blob.size + 500, offset += blob.size, sent += blob.size
    if (offset >= file.size) index += 1, offset = 0
  }
  share.textContent = ` ${Math.floor(100 * sent / (total || 1))} %`
  data.piece = {id, total, parts, last: index == files.length}
}
if (files.length) state.next()
"""
_ANSWERED = """
if (data.answer.more) state.next()
else picker.value = "", share.textContent = ""
"""
_STYLE = """
label { display: block; position: relative; box-sizing: border-box; height: 31px; line-height: 29px;
  padding: 0 8px; white-space: nowrap; text-align: center; cursor: pointer; font-size: 12px;
  border: 1px solid #ccc; border-radius: 4px; background: #f5f5f5; }
label:hover, label:focus-within { background: #e6e6e6; }
input { position: absolute; inset: 0; width: 100%; opacity: 0; cursor: pointer; font-size: 0; }
"""


class Uploader(ReactiveHTML):
    """Sends files to the workspace piece by piece, and then calls `done` with the path to open.

    Panel's own FileInput sends one message, and one that is too large ends the session with its settings.
    """

    caption = param.String()
    title = param.String()
    piece = param.Dict(default={})
    answer = param.Dict(default={})

    _template = (
        '<label id="box">{{ caption }}<span id="share"></span><input id="picker" type="file" multiple '
        'aria-label="{{ title }}" onchange="${script(\'send\')}"></input></label>'
    )
    _scripts: ClassVar[dict[str, str]] = {"send": _SEND, "answer": _ANSWERED}
    _stylesheets: ClassVar[list[str]] = [_STYLE]

    def __init__(
        self,
        workspace: Workspace,
        folder_name: str,
        done: Callable[[str], None],
        report: Callable[[list[Notice]], None],
        **params: Any,
    ) -> None:
        super().__init__(**{"margin": (3, 4), "align": "end", "height": 31, **params})
        self._workspace, self._folder_name, self._done, self._report = workspace, folder_name, done, report
        self._uploads: dict[Any, Upload] = {}
        self.param.watch(self._receive, "piece")

    def _receive(self, event: Any) -> None:
        piece = event.new
        outcome = attempt(lambda: self._store(piece))
        more = not (outcome.failed or piece["last"])
        self.answer = {"more": more, "count": self.answer.get("count", 0) + 1}
        if outcome.failed:
            self._discard()
            self._report(outcome.notices)
        elif not more:
            self._done(self._uploads.pop(piece["id"]).source())

    def _store(self, piece: dict[str, Any]) -> None:
        if piece["id"] not in self._uploads:
            self._discard()
            self._uploads[piece["id"]] = Upload(self._workspace, self._folder_name, piece["total"])
        for name, offset, text in piece["parts"]:
            self._uploads[piece["id"]].append(name, offset, base64.b64decode(text))

    def _discard(self) -> None:
        while self._uploads:
            self._uploads.popitem()[1].discard()


_SAVE = """
if (!data.file.name) return
const bytes = atob(data.file.content), array = new Uint8Array(bytes.length)
const link = document.createElement("a")
for (let i = 0; i < bytes.length; i++) array[i] = bytes.charCodeAt(i)
link.href = URL.createObjectURL(new Blob([array])), link.download = data.file.name
link.click()
setTimeout(() => URL.revokeObjectURL(link.href), 60000)
"""


class Downloader(ReactiveHTML):
    """Hands files to the browser. Unlike Panel's FileDownload, it lets an attempt end in a message."""

    file = param.Dict(default={})

    _template = '<span id="nothing"></span>'
    _scripts: ClassVar[dict[str, str]] = {"file": _SAVE}

    def __init__(self) -> None:
        super().__init__(width=0, height=0, margin=0)

    def send(self, name: str, content: bytes) -> None:
        count = self.file.get("count", 0) + 1
        self.file = {"name": name, "content": base64.b64encode(content).decode(), "count": count}
