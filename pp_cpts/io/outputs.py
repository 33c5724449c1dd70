"""Saving over an earlier output without costing the user a file.

Each save leaves a record with the digest of every file that it wrote. The next save replaces or removes only the files
that still match it, and that the run has not read. Any other file stays, and the new one goes beside it. Where the
new file must have the name, or where no record can vouch for the old one, the old one moves to a subfolder.
"""

from __future__ import annotations

import contextlib
import enum
import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import warn
from pp_cpts.io.atomic import check_writable, finish_pending, write_folder
from pp_cpts.io.reads import was_read

EARLIER = "earlier"  # the subfolder for old files that make way
MATCHES_NOTHING = "0" * 64  # in place of a digest, for a file that counts as changed whatever it holds

Digests = dict[str, str | None]  # by relative path; None for a file that is known without its digest


class Claim(enum.Enum):
    """Whose a file is. The values complete the sentence "It stays, since ..."."""

    OURS = "pp_cpts wrote {}"
    UNVERIFIED = "no record tells whether {} was changed"
    READ = "this run read {}"
    CHANGED = "{} was changed after pp_cpts wrote it"
    FOREIGN = "pp_cpts did not write {}"


_USERS_CLAIMS = (Claim.READ, Claim.CHANGED, Claim.FOREIGN)


class _Plan(NamedTuple):
    """What a save does with the files that are there."""

    spared: dict[str, Claim]  # the user's files that are in its way
    staying: set[str]  # those, the rest of their subfolders, and the user's files that have the new content already
    replaced: list[str]  # or removed
    archived: list[str]  # those of the replaced that move to the subfolder for earlier files


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def numbered_names(first: str, suffix: str = "") -> Iterator[str]:
    """Yield names such as price.new.csv, price.new2.csv and so on, without end."""
    yield f"{first}{suffix}"
    for number in itertools.count(2):
        yield f"{first}{number}{suffix}"


def is_inside(name: str) -> bool:
    """Tell whether a path from a stored list lies in the folder or one level down. Nothing else is ours to touch."""
    parts = name.split("/")
    return len(parts) <= 2 and not {"", ".", ".."} & set(parts) and not {"\\", ":"} & set(name)


class Output:
    """What one kind of save, such as "result" or "study", has left in a folder.

    `digests` starts as the record has it. The caller adds the files that it knows in other ways.
    """

    def __init__(self, folder: Path, kind: str) -> None:
        finish_pending(folder)
        self.folder = folder
        self._record_name = f".pp_cpts_{kind}.sha256"  # in the format of sha256sum
        self.digests = self._read_record()

    def claim(self, name: str) -> Claim | None:
        """Tell whose file that is, or None if there is none."""
        path = self.folder / name
        if not path.exists():
            return None
        if name not in self.digests or not path.is_file():
            return Claim.FOREIGN
        if was_read(path):
            return Claim.READ
        if self.digests[name] is None:
            return Claim.UNVERIFIED
        return Claim.OURS if digest_of(path.read_bytes()) == self.digests[name] else Claim.CHANGED

    def check(self, names: Collection[str]) -> None:
        """Refuse a folder that cannot be written to, or in which a foreign file has one of these names."""
        check_writable(self.folder, names, self.digests)

    def subfolder_for(self, name: str, files: Mapping[str, bytes]) -> str:
        """Choose the subfolder for files that belong together: `name`, or one beside it if that is the user's."""
        candidates = itertools.chain([name], numbered_names(f"{name}.new"))
        return next(candidate for candidate in candidates if self._has_room(candidate, files))

    def save(
        self, files: Mapping[str, bytes], *, fixed: Collection[str] = (), warns_of_move: bool = True
    ) -> dict[str, str]:
        """Replace the earlier output in one atomic save, warn of each file that is spared, and return the new names.

        Files in `fixed` are looked up by name, so they never go beside another.
        """
        plan = self._plan(files, fixed)
        places = {name: self._name_beside(name) if name in plan.spared else name for name in files}
        written = {
            places[name]: content for name, content in files.items() if name not in plan.staying or name in plan.spared
        }
        # A file that stays keeps its old digest, so that a change of the user's is still seen at the next save.
        digests = {name: self.digests[name] or MATCHES_NOTHING for name in plan.staying if name in self.digests}
        digests |= {name: digest_of(content) for name, content in written.items()}
        written[self._record_name] = "".join(f"{digests[name]}  {name}\n" for name in sorted(digests)).encode()
        archive = next(name for name in numbered_names(EARLIER) if not (self.folder / name).exists())
        written |= {f"{archive}/{name}": (self.folder / name).read_bytes() for name in plan.archived}
        write_folder(self.folder, written, [*plan.replaced, self._record_name])
        self._remove_emptied_subfolders(plan.replaced)

        self._warn_of_spared(plan.spared, places)
        if plan.archived and warns_of_move:
            warn(
                f"The earlier {listed(plan.archived)} in {self.folder} may hold changes of yours, and moved to "
                f"{self.folder / archive}. Delete that folder if you do not need it."
            )
        return places

    def _plan(self, files: Mapping[str, bytes], fixed: Collection[str]) -> _Plan:
        found = {name: self.claim(name) for name in {**self.digests, **files}}
        claims = {name: claim for name, claim in found.items() if claim is not None}
        differing = [name for name in claims if not self._holds(name, files.get(name))]
        users = [name for name, claim in claims.items() if claim in _USERS_CLAIMS]
        spared = {name: claims[name] for name in users if name in differing and name not in fixed}
        up_to_date = [name for name in users if name not in differing]
        staying = {*spared, *up_to_date, *_siblings(spared, claims.keys() - files.keys())}
        replaced = [name for name in claims if name not in staying]
        doubtful = [name for name in replaced if claims[name] is not Claim.OURS]
        # They move together, so that an earlier result stays whole; but not if all would come back as they are.
        archived = doubtful if any(name in differing for name in doubtful) else []
        return _Plan(spared, staying, replaced, archived)

    def _read_record(self) -> Digests:
        path = self.folder / self._record_name
        lines = path.read_text("utf-8", errors="replace").splitlines() if path.is_file() else []
        entries = (line.partition("  ") for line in lines)
        return {name: digest for digest, _, name in entries if is_inside(name)}

    def _holds(self, name: str, content: bytes | None) -> bool:
        path = self.folder / name
        return content is not None and path.is_file() and path.read_bytes() == content

    def _has_room(self, subfolder: str, files: Mapping[str, bytes]) -> bool:
        if (self.folder / subfolder).is_file():
            return False
        new = {f"{subfolder}/{name}": content for name, content in files.items()}
        names = {*new, *(name for name in self.digests if _subfolder_of(name) == subfolder)}
        return all(self.claim(name) not in _USERS_CLAIMS or self._holds(name, new.get(name)) for name in names)

    def _name_beside(self, name: str) -> str:
        path = PurePosixPath(name)
        candidates = numbered_names(f"{path.with_suffix('')}.new", path.suffix)
        return next(candidate for candidate in candidates if self.claim(candidate) in (None, Claim.OURS))

    def _remove_emptied_subfolders(self, replaced: list[str]) -> None:
        for subfolder in {_subfolder_of(name) for name in replaced} - {""}:
            with contextlib.suppress(OSError):  # it is not empty
                (self.folder / subfolder).rmdir()

    def _warn_of_spared(self, claims: Mapping[str, Claim], places: Mapping[str, str]) -> None:
        # One warning tells of a whole subfolder.
        for place, name in {_subfolder_of(name) or name: name for name in claims}.items():
            reason = claims[name].value.format("it" if place == name else name)
            sequel = f"The new one is {places[name]}." if name in places else "It is no part of the new output."
            warn(f"{self.folder / place} stays as it is, since {reason}. {sequel}")


def _subfolder_of(name: str) -> str:
    return name.rpartition("/")[0]


def _siblings(names: Collection[str], among: Collection[str]) -> list[str]:
    """Find the files that share a subfolder with any of `names`. A subfolder holds a study, which must stay whole."""
    subfolders = {_subfolder_of(name) for name in names} - {""}
    return [name for name in among if _subfolder_of(name) in subfolders]
