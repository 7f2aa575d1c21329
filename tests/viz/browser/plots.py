"""Look into the Bokeh plots of a page."""

import time

import numpy as np

from tests.viz.browser.harness import TIMEOUT_MS

_PLOTS = """role => {
    const holds = view => view && (view.model.css_classes?.includes(role) || holds(view.parent))
    return [...Bokeh.index.all_views()].filter(view => view.model.type == "Figure" && holds(view))
}"""


def screen_point(page, role, x, y):
    """Where the data point (x, y) of the plot with this CSS class is in the window."""
    script = f"""([role, x, y]) => {{
        const [view] = ({_PLOTS})(role), box = view.canvas_view.el.getBoundingClientRect()
        return [box.x + view.frame.x_scale.compute(x), box.y + view.frame.y_scale.compute(y)]
    }}"""
    return page.evaluate(script, [role, x, y])


def ranges(page, role):
    """The start and end of the x axis, then of the y axis."""
    script = f"""role => {{
        const {{x_range: x, y_range: y}} = ({_PLOTS})(role)[0].model
        return [x.start, x.end, y.start, y.end]
    }}"""
    return page.evaluate(script, role)


def lines(page, role):
    """The heights of each line in the plots with this CSS class."""
    script = f"""role => ({_PLOTS})(role).flatMap(view => view.model.renderers)
        .filter(one => one.glyph?.type == "Line")
        .map(one => Array.from(one.data_source.data[one.glyph.y.field]))"""
    return page.evaluate(script, role)


def drawn(glyph):
    """A script whose value is the array that the first Image or Line holds."""
    return f"""(one => one.data_source.data[(one.glyph.image ?? one.glyph.y).field])(
        [...Bokeh.documents[0].all_models].find(one => one.glyph?.type == "{glyph}"))"""


def image(page):
    """The cells of the first image, row by row."""
    return page.evaluate(f"() => Array.from({drawn('Image')}[0])")


def wait_until_drawn(page):
    page.wait_for_function(
        "() => window.Bokeh?.documents.length && Bokeh.documents.every(one => one.is_idle)"
    )


def columns(page, role, glyph, column):
    """A column of each glyph of this type in the plots with this CSS class, whose rows are arrays."""
    script = f"""([role, glyph, column]) => ({_PLOTS})(role).flatMap(view => view.model.renderers)
        .filter(one => one.glyph?.type == glyph)
        .map(one => Array.from(one.data_source.data[column], row => Array.from(row)))"""
    return page.evaluate(script, [role, glyph, column])


def drag(page, role, *corners):
    first, *rest = (screen_point(page, role, *corner) for corner in corners)
    page.mouse.move(*first)
    page.mouse.down()
    for point in rest:
        page.mouse.move(*point, steps=4)
    page.mouse.up()


def eventually(page, read, expected, **tolerance):
    deadline = time.monotonic() + TIMEOUT_MS / 1000
    while time.monotonic() < deadline:
        if np.shape(read()) == np.shape(expected) and np.allclose(
            read(), expected, equal_nan=True, **tolerance
        ):
            return
        page.wait_for_timeout(100)
    np.testing.assert_allclose(read(), expected, **tolerance)
