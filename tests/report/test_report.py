"""The HTML report: whole, self-contained, with the users' text as text, and laid out well in a real browser."""

import html
import json
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pytest
from helpers import frame, layered, model_of, model_of_kind

from robustlmm_py import ctau

MARKUP = "z<script>document.title='changed'</script><img src=x>"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
# Loads the report in frames of a desktop's and a phone's width, and writes what it measures into the page.
PROBE = """<body><pre id="found"></pre><script>
const found = [];
for (const width of [1200, 360]) {
  const frame = document.createElement("iframe");
  frame.style.width = width + "px";
  frame.onload = () => {
    const page = frame.contentDocument;
    found.push({
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      title: page.title,
      pictures: [...page.images].map(image => image.naturalWidth > 0 && image.width <= width),
      text: page.body.innerText,
    });
    document.getElementById("found").textContent = JSON.stringify(found);
  };
  frame.srcdoc = PAGE;
  document.body.append(frame);
}
</script>"""


@pytest.fixture(scope="module")
def fit():
    data = frame().assign(f=lambda data: data["f"].replace("b", MARKUP), g=lambda data: "<b>" + data["g"].astype(str))
    data.loc[7, "y"] += 200
    return model_of(data).fit("adaptive")


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    before = plt.get_fignums()
    made = fit.report(path)
    assert plt.get_fignums() == before and path.read_text(encoding="utf-8") == made.html
    return made


def test_it_has_every_part_and_needs_no_network(fit, page):
    parts = ["Model", "Coefficients", "ANOVA", "Sensitivity", "Checks", "Outliers", "Diagnostics", "Methods"]
    assert re.findall("<h2>(.*?)</h2>", page.html) == parts and "could not be made" not in page.html
    assert all(link.startswith(("data:image/png", "#")) for link in re.findall('(?:src|href)="(.*?)"', page.html))
    assert f"{fit.params['x']:.3f}" in page.html and html.escape(fit.sensitivity().text) in page.html
    assert "<script" not in page.html and "<b>" not in page.html and "<iframe sandbox" in page._repr_html_()


def test_the_methods_cite_what_was_used(page):
    text, *references = page.methods.split("\n\n")
    assert "200 observations in 40 levels of g" in text and "adaptive" in text
    assert [reference.partition(",")[0] for reference in references] == ["Agostinelli", "Bell", "Patterson"]


def test_other_estimators_and_designs_have_reports():
    data = frame(12)
    fits = [model_of_kind("crossed, unequal", layered(n_groups=8)).fit("reml")]
    fits.append(ctau.MixedLM(data["y"], data[["x"]].to_numpy() * 0 + 1, data["g"]).fit("smdm"))
    assert all("could not be made" not in each.report().html for each in fits)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_shows_it_whole_at_both_widths(page, tmp_path):
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.replace("PAGE", json.dumps(page.html).replace("</", r"<\/")), encoding="utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    command = [
        BROWSER,
        *options,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--virtual-time-budget=5000",
        probe.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    widths = json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', shown, re.DOTALL)[1]))
    assert len(widths) == 2
    for found in widths:
        assert found["overflow"] == 0 and found["pictures"] == [True] * 4
        assert found["title"] == "Robust linear mixed model for y" and MARKUP in found["text"]
