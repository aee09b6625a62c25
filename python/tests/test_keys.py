import random
import re

import pytest
from fractal_sort._keys import Key, from_python, parse

PIECES = ["a", "B", "é", "ß", " ", ".", ",", ":", '"', "`", "desc", " desc", " nulls first", "1"]
ORDERS = {"": False, "asc": False, "ascending": False, "desc": True, "descending": True}
NULLS = {"": False, "nulls last": False, "nulls first": True}


def columns(*paths):
    """Each path is a name, or the names down to a field whose struct was given before."""
    found = {(): []}
    for path in ((path,) if isinstance(path, str) else path for path in paths):
        siblings = sum(other[:-1] == path[:-1] for other in found if other)
        found[path] = [*found[path[:-1]], siblings]
    return [(positions, list(path)) for path, positions in found.items() if path]


def random_columns(rng, name):
    paths = [()]
    for _ in range(rng.randint(1, 7)):
        paths.append((*rng.choice([(), rng.choice(paths)]), name()))
    return columns(*dict.fromkeys(paths[1:]))


def odd_name(rng):
    return "".join(rng.choices(PIECES, k=rng.randint(0, 3)))


def quoted(name, quote='"'):
    return quote + name.replace(quote, quote * 2) + quote


def random_keys(rng, known, spell):
    """A text in a mix of the spellings, and what it means."""
    texts, keys = [], []
    for positions, names in rng.choices(known, k=rng.randint(1, 3)):
        order, nulls = rng.choice(list(ORDERS)), rng.choice(list(NULLS))
        between = rng.choice([" ", "\t ", ":", " : "])
        words = [order, nulls.replace(" ", rng.choice([" ", "  ", "-", "_"]))]
        words = [rng.choice([str.lower, str.upper])(word) for word in words if word]
        texts.append(between.join([".".join(map(spell, names)), *words]))
        keys.append(Key(positions[0], tuple(positions[1:]), ORDERS[order], NULLS[nulls]))
    return rng.choice([",", ", ", " ,\n"]).join(texts), keys


@pytest.mark.parametrize("seed", range(5))
def test_quotes_reach_any_column(seed):
    rng = random.Random(seed)
    for _ in range(300):
        known = random_columns(rng, lambda: "x" + odd_name(rng))
        text, keys = random_keys(rng, known, lambda name: quoted(name, rng.choice('"`')))
        assert parse(text, known) == keys == from_python(text, known), (text, known)


@pytest.mark.parametrize("seed", range(5))
def test_plain_names_need_no_quotes_and_no_case(seed):
    rng = random.Random(seed)
    names = ["day", "Trip Name", "Größe", "x_1", "desc", "nulls", "2024", '5" disk']
    for _ in range(300):
        known = random_columns(rng, lambda: rng.choice(names))
        text, keys = random_keys(rng, known, rng.choice([str, str.upper, str.lower]))
        assert parse(text, known) == keys, (text, known)


@pytest.mark.parametrize("seed", range(5))
def test_an_exact_name_with_colons_wins_over_every_other_reading(seed):
    rng = random.Random(seed)
    for _ in range(300):
        known = random_columns(rng, lambda: odd_name(rng))
        tops = {names[0]: positions[0] for positions, names in known}
        name = rng.choice(list(tops))
        assert parse(name, known) == [Key(tops[name], (), False, False)]
        is_bare = not re.search(r'[,:]|^[\s"]', name)
        text = f"{name if is_bare else quoted(name)}:nulls-first:desc"
        assert parse(f"{text},{text}", known) == [Key(tops[name], (), True, True)] * 2


@pytest.mark.parametrize("seed", range(5))
def test_any_text_gives_keys_or_a_refusal_of_one_line(seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(500):
        known = random_columns(rng, lambda: odd_name(rng))
        try:
            keys = parse(odd_name(rng) + odd_name(rng), known)
        except ValueError as error:
            assert len(str(error).splitlines()) == 1
            outcomes.add("refused")
        else:
            assert keys and all([k.column, *k.fields] in [c[0] for c in known] for k in keys)
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


KNOWN = columns(
    *["day", "day desc", "id", "ID", "s.x", "s", ("s", "x"), ("s", "Y"), "a,b", "Zu\u0308rich"]
)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("day desc", (1, (), False, False)),
        ("day DESC", (0, (), True, False)),
        ('"day" desc', (0, (), True, False)),
        ("day:desc nulls first", (0, (), True, True)),
        ("day:asc:desc,", (0, (), True, False)),
        ("ID desc", (3, (), True, False)),
        ("s.x desc", (4, (), True, False)),
        ('s."x"', (5, (0,), False, False)),
        ("S.y nulls first", (5, (1,), False, True)),
        ("zürich", (7, (), False, False)),
    ],
)
def test_the_closest_reading_wins(text, key):
    assert parse(text, KNOWN) == [key]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Id", 'ambiguous: it may name "id" or "ID"'),
        ("DAY DESC", 'ambiguous: it may name "day desc" or "day"'),
        ("id desc:asc", "two orders"),
        ("id:down", "'down' in 'id:down' is not asc, desc"),
        ("id,,day", "name is missing"),
        ("", "name is missing"),
        ("id day", "commas between"),
        ("-id", "write 'id desc'"),
        ("2", "not its position"),
        ("lower(id)", "not an expression"),
        ("day.month", "Only a struct has fields"),
        ("a,b desc", "double quotes"),
        ("dayy desc", "no column 'dayy'. Did you mean 'day'"),
    ],
)
def test_a_refusal_names_its_cause(text, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        parse(text, KNOWN)


def test_pythons_spellings():
    known, expected = columns("k", "v"), [Key(1, (), True, True)]
    for keys in [
        ("v", "descending", "at_start"),
        [("V", "DESC", "nulls first")],
        {"v": ("desc", "at_start")},
        ["v desc nulls first"],
    ]:
        assert from_python(keys, known) == expected
    assert [key.column for key in from_python(("k", "desc"), columns("k", "desc"))] == [0, 1]
    with pytest.raises(ValueError, match="may be an order or the column"):
        from_python(("k", "desc"), columns("k", "Desc"))
