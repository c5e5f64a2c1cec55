"""The runner notices when a tutorial does not do what it says."""

import pytest

from builder.tutorials import TutorialError, follow, is_shown_in

PAGE = """
Save this as `level.txt`:

```text
12.5
```

```sh
cp level.txt level.png
```

```python
from pathlib import Path
print("The level is", Path("level.txt").read_text())
```

It prints:

```text
The level is 12.5
```

![The level](level.png)
"""


def followed(text, folder):
    (folder / "page.md").write_text(text)
    return follow(folder / "page.md", folder)


def test_it_saves_runs_and_collects_the_figures(tmp_path):
    assert followed(PAGE, tmp_path) == [tmp_path / "level.png"]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("is 12.5", "is 14.5", "but its code printed"),
        ("cp level.txt", "cp nothing.txt", "this failed"),
        ("](level.png)", "](other.png)", "does not draw it"),
        ("print(", "import warnings; warnings.warn('lost'); print(", "does not show this warning"),
    ],
)
def test_a_page_that_is_wrong_fails(tmp_path, old, new, complaint):
    with pytest.raises(TutorialError, match=complaint):
        followed(PAGE.replace(old, new), tmp_path)


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("RMSE 15.2 of\n1,000", True),
        ("RMSE 15.6 ... readings", True),
        ("RMSE 17.2", False),
        ("bias 15.2", False),
        ("RMSE ... stations", False),
    ],
)
def test_output_may_be_rewrapped_cut_and_a_little_off(shown, agrees):
    assert is_shown_in(shown, "An RMSE 15.2   of 1,000 readings") == agrees
