import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from esl_jax import EslError
from esl_jax.device.sources.biases import load_biases

CLEAN = "-20 % bias_fo\n1500 % bias_refr\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        "% réglé\n\n-20\t%\tbias_fo\n\n0x5DC % bias_refr % 0 1800".encode("cp1252"),
        b"My biases\nvalue % name\n-20,0;%;BIAS_FO;\n;;\n+1500%bias_refr\r1500 % bias_refr",
        "\N{MINUS SIGN}20\N{NO-BREAK SPACE}% bias_fo\n1500 % bias_refr".encode(),
    ],
    ids=range(6),
)
def test_files_as_people_save_them(tmp_path, content):
    path = tmp_path / "my é.BIAS"
    path.write_bytes(content)
    assert load_biases(path).values == {"bias_fo": -20, "bias_refr": 1500}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("% nothing", "no biases"),
        ("1.500 % bias_fo", "line 1"),
        ("1,500 % bias_fo", "line 1"),
        ("1 500 % bias_fo", "line 1"),
        ("bias_fo = 3\n1 % bias_hpf", "line 1"),
        ("1 % bias_hpf 2 % bias_fo", "line 1"),
        ("1 % bias_fo\n2 % bias_fo", "both 1 and 2"),
    ],
)
def test_doubtful_lines_are_refused(tmp_path, text, message):
    (path := tmp_path / "a.bias").write_text(text)
    with pytest.raises(EslError, match=message):
        load_biases(path)


def test_real_files(data):
    values = load_biases(data / "bias" / "xmaps_nebra_gen3.bias").values
    assert (len(values), values["bias_diff_off"], values["bias_refr"]) == (7, 0, 1692)
    assert set(load_biases(data / "bias" / "imx636_CD_standard.bias").values.values()) == {0}


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.integers(-2000, 2000), st.integers(0, 40), st.binary(max_size=5), st.integers(0, 40))
def test_round_trip_and_corruption(tmp_path_factory, value, at, junk, removed):
    path = Path(tmp_path_factory.getbasetemp()) / "fuzzed.bias"
    content = f"{value} % bias_fo\n{value:#x} % bias_hpf\n".encode()
    path.write_bytes(content)
    assert load_biases(path).values == {"bias_fo": value, "bias_hpf": value}
    path.write_bytes(content[:at] + junk + content[at + removed :])
    with contextlib.suppress(EslError):
        assert all(isinstance(found, int) for found in load_biases(path).values.values())
