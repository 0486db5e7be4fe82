"""What all commands share: one-line usage errors, argument types, and the progress bar."""

import argparse
import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from ftl.core.errors import VolumeError
from ftl.core.units import parse_share, parse_size
from nbdseq.cli import environment

T = TypeVar("T")

#: What word processors and web pages make of two hyphens.
_DASHES = re.compile("^[\u2010-\u2015\u2212]+-?")
_SIZE_OPTION = re.compile(r"--([a-z]+-)?(size|erase-block|sequential)|--map-cache")
#: Too few bytes for any option, so the word after it can only be its unit.
_SMALL_NUMBER = re.compile(r"0?[.,]\d+|([1-9]\d{0,2}|[1-3]\d{3})([.,]\d+)?")
_UNIT = re.compile(r"[KMGT]I?B?", re.IGNORECASE)


class _HelpAll(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, *, everyday: Sequence[str] = (), **settings: Any) -> None:
        """If there are `everyday` options, `--help` leaves the others to `--help-all`."""
        super().__init__(**settings)
        self._everyday = everyday
        self.add_argument(
            "--help-all",
            action=_HelpAll,
            nargs=0,
            default=argparse.SUPPRESS,
            help="show every option and exit" if everyday else argparse.SUPPRESS,
        )

    def format_help(self) -> str:
        if not self._everyday:
            return super().format_help()
        names = "--help", "--help-all", *self._everyday
        options = [self._option_string_actions[name] for name in names]
        positionals = self._get_positional_actions()
        left_out = len(self._get_optional_actions()) - len(options)
        formatter = self._get_formatter()
        formatter.add_usage(self.usage, [*options[2:], *positionals], [])
        formatter.add_text(self.description)
        for group, actions in (self._positionals, positionals), (self._optionals, options):
            formatter.start_section(group.title)
            formatter.add_arguments(actions)
            formatter.end_section()
        formatter.add_text(f"{self.prog} --help-all shows {left_out} more options.")
        formatter.add_text(self.epilog)
        return formatter.format_help()

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see {self.prog} --help)\n")

    def parse_known_args(
        self, args: Iterable[str] | None = None, namespace: Any = None
    ) -> tuple[Any, list[str]]:
        """Adds `from_environment`: the options that a variable has set."""
        namespace = namespace or argparse.Namespace()
        offered = environment.offered(self._actions)
        groups = self._mutually_exclusive_groups
        for action in offered:
            action.required = False
            setattr(namespace, action.dest, None)
        for group in groups:
            group.required &= not offered.keys() & group._group_actions
        namespace, rest = super().parse_known_args(None if args is None else [*args], namespace)
        if rest:
            # Left to argparse, the top parser would report them, and point to its own help.
            self.error(f"unrecognized arguments: {' '.join(rest)}{self._suggestion(rest)}")
        taken = vars(namespace).setdefault("from_environment", [])
        for action, text in offered.items():
            if getattr(namespace, action.dest) is not None:
                continue
            setattr(namespace, action.dest, action.default)
            rivals = (a for g in groups if action in g._group_actions for a in g._group_actions)
            if all(getattr(namespace, rival.dest) in (None, rival.default) for rival in rivals):
                environment.apply(self, action, text, namespace)
                taken.append(environment.name(action))
        return namespace, rest

    def _get_value(self, action: argparse.Action, text: str) -> Any:
        if not text and action.type is Path:
            # An unset shell variable, which `Path` would take for the working directory.
            raise argparse.ArgumentError(action, "the path is empty")
        return super()._get_value(action, text)

    def _suggestion(self, words: list[str]) -> str:
        words = [_DASHES.sub("--", word) for word in words]
        typed = next((word.partition("=")[0] for word in words if word.startswith("-")), "")
        close = difflib.get_close_matches(typed, self._option_string_actions, 1, 0.75)
        return f"; did you mean {close[0]}?" if close else ""


def with_units_joined(words: Sequence[str]) -> list[str]:
    """`--size 1.5 GiB`, typed as it is printed, reaches us as three words."""
    joined: list[str] = []
    for word in words:
        option, number = ["", "", *joined][-2:]
        if number.startswith("--"):
            option, _, number = number.partition("=")
        if (
            _SIZE_OPTION.fullmatch(option)
            and _SMALL_NUMBER.fullmatch(number)
            and _UNIT.fullmatch(word)
        ):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def printable(text: str) -> str:
    """Users' text on one line, with nothing in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Let argparse report a parser's own message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except VolumeError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


size = checked(parse_size)
share = checked(parse_share)


def switch(text: str) -> bool:
    if text not in ("on", "off"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither on nor off")
    return text == "on"


def port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def add_volume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("volume", metavar="VOLUME", type=Path, help="the volume's directory")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Shown on standard error, if that is a terminal."""
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc=description, total=1, bar_format=shape, disable=None, leave=False) as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update
