import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from crfdask.formats.quiet import silenced


def test_only_this_thread_is_silenced_and_only_for_a_while():
    with pytest.warns(UserWarning) as heard, ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with silenced(UserWarning):
            warnings.warn("here", stacklevel=1)
            pool.submit(warnings.warn, "elsewhere").result()
        warnings.warn("afterwards", stacklevel=1)
    assert [str(warning.message) for warning in heard] == ["elsewhere", "afterwards"]
