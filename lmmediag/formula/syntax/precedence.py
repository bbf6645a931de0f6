"""Put parentheses around what binds more tightly in R than in Python."""

from typing import NamedTuple

from lmmediag.formula.syntax.tokens import WORD_OPERATORS, Token, Tokens, closing

_OPEN, _CLOSE = Token("op", "("), Token("op", ")")
# Python has no a:b or m[, j]. Its shifts, which a formula cannot spell, stand in for them.
_RANGE, _COLUMN = Token("op", "<<"), Token("op", ">>")


class _Piece(NamedTuple):
    """An operand with its calls and subscripts, or one operator."""

    tokens: Tokens
    is_operand: bool

    def is_one_of(self, *operators: str) -> bool:
        return not self.is_operand and self.tokens[0].text in operators


def parenthesized(tokens: Tokens, has_slices: bool = False) -> Tokens:
    """The tokens, grouped in R's order: ^, a sign, a:b, then %%, %/% and %in%."""
    pieces = _powers_and_signs(_pieces(tokens))
    if not has_slices:
        pieces = _joined(pieces, ":")
    pieces = _joined(pieces, "%%", "%/%", "%in%")
    return tuple(token for piece in pieces for token in piece.tokens)


def _pieces(tokens: Tokens) -> list[_Piece]:
    pieces: list[_Piece] = []
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at
        before = pieces[-1].tokens if pieces and pieces[-1].is_operand else ()
        if token.text in ("(", "[", "{"):
            end = closing(tokens, at)
            inner = parenthesized(tokens[at + 1 : end], has_slices=token.text != "(")
            if before and token.text == "[" and inner and inner[0].text == ",":
                whole = (_OPEN, *before, _COLUMN, _OPEN, *inner[1:], _CLOSE, _CLOSE)
            else:
                whole = (*before, token, *inner, tokens[end])
            pieces[len(pieces) - bool(before) :] = [_Piece(whole, True)]
        elif before and token.kind == "name" and token.text.startswith("."):
            pieces[-1] = _Piece((*before, token), True)
        else:
            is_word = token.text in WORD_OPERATORS and (bool(before) or token.text == "not")
            pieces.append(_Piece((token,), token.kind != "op" and not is_word))
        at = end + 1
    return pieces


def _powers_and_signs(pieces: list[_Piece]) -> list[_Piece]:
    """Both languages agree on these, so they only join their operands, from the right."""
    pending, done = list(pieces), list[_Piece]()
    while pending:
        piece = pending.pop()
        has_left, has_right = bool(pending) and pending[-1].is_operand, done and done[-1].is_operand
        if has_right and has_left and piece.is_one_of("^", "**"):
            piece = _Piece(pending.pop().tokens + piece.tokens + done.pop().tokens, True)
        elif has_right and not has_left and piece.is_one_of("+", "-"):
            piece = _Piece(piece.tokens + done.pop().tokens, True)
        done.append(piece)
    return done[::-1]


def _joined(pieces: list[_Piece], *operators: str) -> list[_Piece]:
    done: list[_Piece] = []
    for piece in pieces:
        if piece.is_operand and len(done) > 1 and done[-1].is_one_of(*operators):
            if not done[-2].is_operand:
                raise SyntaxError
            (middle,), left = done.pop().tokens, done.pop().tokens
            middle = _RANGE if middle.text == ":" else middle
            piece = _Piece((_OPEN, *left, middle, *piece.tokens, _CLOSE), True)
        done.append(piece)
    return done
