"""Which code page a text that is not Unicode is likely to be in."""

import re

LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_CODE_PAGES = (*LATIN, "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "mac_roman")
# Each East Asian standard keeps its punctuation and everyday characters in a few rows. Almost any
# bytes decode in these pages, but text in another page falls outside those rows.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}


def east_asian_pages(sample: bytes) -> list[str]:
    """The double-byte pages in which nearly all the characters are everyday ones."""
    pairs = re.findall(rb"[\x80-\xff].?", sample)
    if not any(pair[-1] >= 0x80 for pair in pairs if len(pair) == 2):
        return []  # such as °C, which is also a character of Big5
    return [
        page
        for page, everyday in _EVERYDAY.items()
        if sum(re.fullmatch(everyday, pair) is not None for pair in pairs) >= 0.85 * len(pairs)
    ]


def looks_latin(sample: bytes) -> bool:
    """Other alphabets come in runs; accents stand among plain letters."""
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    return in_runs < len(re.findall(rb"[\x80-\xff]", sample)) / 2


def likely_pages(sample: bytes) -> list[str]:
    """Code pages by how well the words read in them; the commoner of those that tie."""
    from charset_normalizer import from_bytes

    east_asian = east_asian_pages(sample)
    is_latin = looks_latin(sample) and not east_asian
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][@-z\x80-\xff]*", sample)))
    matches = from_bytes(words, cp_isolation=list(_CODE_PAGES), threshold=1.0)
    scores = {
        page: (round(match.chaos, 1), 0.0 if is_latin else -match.coherence)
        for match in matches
        for page in match.could_be_from_charset
    }
    return sorted(
        _CODE_PAGES,
        key=lambda page: (
            page not in east_asian,
            (page in (*LATIN, "mac_roman")) != is_latin,
            scores.get(page, (9, 0)),
        ),
    )
