from click.testing import CliRunner

import hyperspec
from hyperspec.cli import main
from tests.viz.samples import MARKUP, with_markup


def test_a_report_opens_offline_with_its_labels_as_text(page, tmp_path):
    store, report = tmp_path / "<i class=injected>.zarr", tmp_path / "report.html"
    ds = with_markup()
    kept = ["signal", "fit_parameters", "background_offset", "center", "r2", "fit_status"]
    hyperspec.save(ds[kept], store)
    assert CliRunner().invoke(main, ["report", str(store), "-o", str(report)]).exit_code == 0
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert page.locator("h1").inner_text() == page.title() == store.name
    assert f"center: {MARKUP}" in page.locator("#trends figcaption").all_inner_texts()
    assert page.locator(".injected, script").count() == 0
    widths = page.evaluate("() => [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == page.locator("figure").count() > 5 and min(widths) > 400
