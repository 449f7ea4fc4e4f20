"""Each fix that a message about a line list or a table suggests works when it is followed."""

import re
import tomllib

import pytest
from support import cases

import epinfer

DAYS = "id,removed\na,0\nb,1\nc,\n"
DAILY = {"time": "discrete", "infectious_period": "1 + Poisson(mean=2)"}
NO_PERIOD = {"infectious_period": None}
ONSETS = "id,infectious,removed\na,0,2\nb,1,5\n"
REPORTS = "id,Report date\na,0\nb,1\n"
SECTIONS = {"infectious_period": "model", "rate": "model", "time": "model", "period": "priors"}


@pytest.fixture
def said(tmp_path):
    """What `check` says, and whether it refused."""

    def check(model, text, edges=None):
        tables = {"file": text} | ({"contacts": edges} if edges else {})
        for key, content in tables.items():
            (tmp_path / key).write_bytes(content if isinstance(content, bytes) else content.encode())
        try:
            return epinfer.check(model, {key: tmp_path / key for key in tables}), False
        except epinfer.InputError as error:
            return str(error), True

    return check


# The model, its tables, and the keys whose settings are copied from the message.
SETTINGS = {
    "no removals": (cases(), ["id,notified\na,0\nb,1\n"], ["removed"]),
    "no removals, and notifications under another name": (cases(notified="report_date"), [REPORTS], ["removed"]),
    "no period": (cases(NO_PERIOD), [DAYS], ["infectious_period", "period"]),
    "no period in whole days": (cases(DAILY | NO_PERIOD), [DAYS], ["infectious_period", "period"]),
    "no period for hidden onsets": (
        cases(NO_PERIOD, hide_undetected_onsets=True, observed_until=3),
        [ONSETS],
        ["infectious_period", "period"],
    ),
    "onsets from the future": (cases(observed_until=3), [ONSETS], ["hide_undetected_onsets"]),
    "no rate": (cases({"rate": None}), [DAYS], ["rate"]),
    "a probability": (cases(DAILY | {"time": None, "rate": None, "probability": "beta / 9"}), [DAYS], ["time"]),
    "no start": (cases({"background": 0.1}), [DAYS], ["observed_from"]),
    "no start, with dates": (cases({"background": 0.1}), ["removed\n2021-03-01\n"], ["observed_from"]),
    "two kinds of place": (cases({"rate": "beta * distance"}), ["x,y,longitude,latitude,removed\n1,2,3,4,0\n"], ["x"]),
    "two weights": (cases({"rate": "beta * contact"}), [DAYS, "source,target,weight\na,b,1\nb,a,2\n"], ["directed"]),
    "two orders of dates": (cases(), ["removed\n03/04/2021\n04/04/2021\n"], ["date_order"]),
    "two readings of a number": (cases(), ["a;removed\n0,5;1.200\n"], ["decimal"]),
    "a doubtful category": (cases({"rate": "beta * (1 + same(club))"}), ["club,removed\n-,0\nA,1\n"], ["missing"]),
    "a doubtful code page": (cases(), ["id,removed\nPřerov,0\nMělník,1\n".encode("cp1250")], ["encoding"]),
    "REDCap": (cases(), ["record_id,redcap_repeat_instrument,removed\na,,0\na,visit,\n"], ["where"]),
    "REDCap, with the role": (
        cases(id="Record ID"),
        ["Record ID,Repeat Instrument,removed\na,,0\na,Visit,\n"],
        ["where"],
    ),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_copied_from_the_message_settles_it(name, said):
    model, tables, keys = SETTINGS[name]
    message, _ = said(model, *tables)
    for key in keys:
        setting = re.findall(rf'\b{key} = (?:"[^"]*"|\[.*?\]|[\w-]+)', message)[-1]
        section = SECTIONS.get(key, "data")
        model = model | {section: model[section] | tomllib.loads(setting)}
    after, refused = said(model, *tables)
    assert not refused, after
    assert "warning" not in after
    assert setting not in after


POWER = {"beta": "Gamma(shape=2, rate=2)", "power": "Gamma(shape=4, rate=2)"}
ONE_PLACE = "x,y,removed\n0,0,0\n0,0,1\n"
GRID = "longitude,latitude,removed\n0,0,0\n0,100,1\n"
GAP, FIXED = "id,removed\na,0\nb,1\nc,200\n", {"infectious_period": "Fixed(2)"}
PROBABILITY = DAILY | {"rate": None, "probability": "beta / 9"}
DISTANCE = {"rate": "beta / (1 + distance)"}
# The words of the advice, and the model and table before and after following it.
ADVICE = [
    (
        'removed = "Report date", and remove `after_notification`',
        (cases({"after_notification": 0.5}, notified="Report date"), REPORTS),
        (cases(notified="Report date", removed="Report date"), REPORTS),
    ),
    (
        'as in notified = "report date"',
        (cases({"after_notification": 0.5}), "report date,removed\n0,1\n"),
        (cases({"after_notification": 0.5}, notified="report date"), "report date,removed\n0,1\n"),
    ),
    (
        "move the time to a column `culled`",
        (cases(), "notified,removed\n0,1\n,2\n"),
        (cases(), "notified,removed,culled\n0,1,\n,,2\n"),
    ),
    (
        "set observed_until",
        (cases(), "notified,removed\n0,1\n1,\n"),
        (cases(observed_until=2), "notified,removed\n0,1\n1,\n"),
    ),
    (
        "`(1 + distance)**-power`",
        (cases({"rate": "beta * distance**-power"}, POWER), ONE_PLACE),
        (cases({"rate": "beta * (1 + distance)**-power"}, POWER), ONE_PLACE),
    ),
    (
        "Fill in the removal, or",
        (cases(), "infectious,removed\n0,\n"),
        (cases(), "infectious,removed\n0,1\n"),
    ),
    ("the roles x and y", (cases(DISTANCE), GRID), (cases(DISTANCE, x="longitude", y="latitude"), GRID)),
    ("a `background` rate", (cases(FIXED), GAP), (cases(FIXED | {"background": 0.01}, observed_from=-30), GAP)),
    (
        "give anyone infected from the start an `infectious` time",
        (cases({"background": 0.1}, observed_from=0, index_case="a"), DAYS),
        (cases({"background": 0.1}, observed_from=0), ONSETS),
    ),
    (
        "give a `rate` in place of `probability`",
        (cases(PROBABILITY), "removed\n0\n1.5\n"),
        (cases(DAILY | {"time": None}), "removed\n0\n1.5\n"),
    ),
    ("leave `infectious` blank", (cases(FIXED), ONSETS), (cases(FIXED), "id,infectious,removed\na,0,2\nb,,3\n")),
    (
        "add the key ''",
        (cases({"rate": "by(target.club, {'A': beta})"}, population=9), "club,removed\nA,0\n"),
        (cases({"rate": "by(target.club, {'A': beta, '': 1})"}, population=9), "club,removed\nA,0\n"),
    ),
]


@pytest.mark.parametrize(("words", "before", "after"), ADVICE, ids=[words for words, *_ in ADVICE])
def test_advice_in_words_works(words, before, after, said):
    message, refused = said(*before)
    assert refused
    assert words in message
    assert not said(*after)[1]
