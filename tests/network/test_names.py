import pytest

from pykalman900 import InputError
from pykalman900.network.network import named_among


@pytest.mark.parametrize(
    ("typed", "meant"), [("retiro", "Parque del Retiro"), ("Valecas", "Vallecas")]
)
def test_a_word_of_a_stations_name_or_a_misspelling_gets_a_suggestion(typed, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        named_among([typed], ["Vallecas", "Parque del Retiro"], "withhold")
