"""The autism data as people save them: the same fit, or a message that names the cause."""

import io

import pandas as pd
import pytest
from helpers import assert_same_fit

from robustlmm_py import ctau, datasets
from robustlmm_py.exceptions import CollinearityWarning, RobustLMMError, SimilarLabelsWarning

# In tenths, so that the response has decimals.
AUTISM = datasets.load("autism").assign(vsae=lambda d: d["vsae"] / 10)
GAPS = AUTISM.assign(vsae=AUTISM["vsae"].astype(object).mask(AUTISM.index % 50 == 0))
TEXT = AUTISM.to_csv(index=False)
HEADER, _, BODY = TEXT.partition("\n")
EUROPEAN = AUTISM.to_csv(index=False, sep=";", decimal=",")


def fit(data):
    return ctau.mixedlm("vsae ~ age*sicdegp", data, groups="childid", re_formula="~age").fit()


def read(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), **options)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (EUROPEAN, {"sep": ";", "decimal": ","}, AUTISM),
        (GAPS.to_csv(index=False, na_rep="n/a"), {}, GAPS),
        (HEADER + "\n" + BODY.replace(",", ", "), {}, AUTISM),
        (TEXT.replace("\n", "\n,,,,,,,\n", 30), {}, AUTISM),
        (TEXT.replace("\n", "\n\n"), {"skip_blank_lines": False}, AUTISM),
        ("\ufeff" + TEXT.replace("\n", "\r\n"), {}, AUTISM),
        (HEADER + "\n" + BODY.upper(), {}, AUTISM),
    ],
    ids=["semicolons", "n/a", "spaces", "empty cells", "blank rows", "Excel", "upper case"],
)
def test_the_same_fit(text, options, expected):
    assert_same_fit(fit(expected), fit(read(text, **options)))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (EUROPEAN, {}, "not split into columns.* sep=';'.* decimal=','"),
        (EUROPEAN, {"sep": ";"}, "'vsae' is text .* decimal=','"),
        (AUTISM.to_csv(index=False, sep="\t"), {}, r"sep='\\t'"),
        (GAPS.to_csv(index=False, na_rep="n.a."), {}, "'vsae' is text .* 'n.a.'.* na_values"),
        (GAPS.to_csv(index=False, na_rep=" n/a"), {}, "'vsae' is text .* ' n/a'"),
        (GAPS.to_csv(index=False, na_rep=" "), {}, "'vsae' is text .*to_numeric"),
        (TEXT.replace(",", ", "), {}, "Did you mean ' vsae'.* spaces"),
        (TEXT.upper(), {}, "Did you mean 'VSAE'.* letter case"),
        (TEXT + TEXT, {}, "'vsae' is text .* 'vsae'"),
        ("Autism study,,,,,,,\n" + TEXT, {}, "skiprows="),
    ],
    ids=[
        "semicolons",
        "decimal commas",
        "tabs",
        "n.a.",
        "spaced n/a",
        "spaces for gaps",
        "spaced names",
        "upper case",
        "header twice",
        "a title",
    ],
)
def test_an_error_that_names_the_cause(text, options, words):
    with pytest.raises(RobustLMMError, match=words):
        fit(read(text, **options))


@pytest.mark.parametrize("spelling", ["Low", "low "])
def test_a_warning_that_names_both_spellings(spelling):
    with pytest.warns(SimilarLabelsWarning, match=f"'sicdegp' .* {spelling!r}"):
        assert fit(read(TEXT.replace(",low,", f",{spelling},", 60))).k_fe == 8


def test_one_mistyped_level_is_easy_to_spot():
    with pytest.warns(CollinearityWarning, match="'sicdegp = med.' .* typing error"):
        assert fit(read(TEXT.replace(",med,", ",med.,", 1))).fe_params.isna().any()
