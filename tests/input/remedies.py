"""Take the remedy out of a message, so that a test can follow it to the letter."""

import re
from ast import literal_eval

import pytest

from skmbo import SkmboWarning


def warning_of(function, *arguments, match, **options):
    """Return the text of the one warning that matches."""
    with pytest.warns(SkmboWarning) as caught:
        function(*arguments, **options)
    (message,) = {str(each.message) for each in caught if re.search(match, str(each.message))}
    return message


def advised_marker(message):
    return literal_eval(re.search(r"unlabeled=(\[.*?\]|'.*?'|-?\d+|None)", message)[1])
