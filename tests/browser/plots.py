"""Look into the Bokeh plots of a page."""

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
