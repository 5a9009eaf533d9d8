"""``ofcal publish``, ``ofcal history`` and ``ofcal revert``."""

from __future__ import annotations

import json
from typing import Any

from ...schemas.errors import InputError
from ...schemas.results import watch_folder
from ...schemas.storage.urls import join, redact
from ...schemas.store.history import Entry, Store, open_store, withdrawn_by
from ...schemas.validity import LATEST, Span
from ..gate import cell_name, gate_record
from ..publishing import Decision, Target, for_history, knock_on
from ..publishing import publish as publish_result
from ..summary import Summary, tally

#: How many cells the history names in one line.
_NAMED = 3


def publish(result: str, target: Target, decision: Decision) -> Summary:
    """Publish a result, or those windows of a watch that the store does not have yet."""
    if not watch_folder.is_watch_folder(result):
        return publish_result(result, target, decision)
    if target != Target(target.store) or decision != Decision():
        raise InputError(
            f"{redact(result)} is the folder of a watch, and these options are for one result. "
            "Name one window inside it, or leave them out to publish all."
        )
    names = [n for n in watch_folder.window_names(result) if watch_folder.is_published(result, n)]
    done = {name: publish_result(join(result, name), target) for name in names}
    lines = [f"{name}: {summary.lines[0]}" for name, summary in done.items()]
    warnings = [f"{name}: {text}" for name, summary in done.items() for text in summary.warnings]
    return Summary(lines or [f"{redact(result)} has no window yet."], warnings)


def revert(address: str, version: int, note: str = "") -> Summary:
    with open_store(address, write=True) as store:
        entry, changed = store.revert(version, {"note": note})
        now, where = store.in_force(entry.start), entry.axis.describe(entry.start)
    lines = [f"Withdrew version {version} of {store.name}. That is version {entry.version}."]
    if now is None:
        return Summary([*lines, *knock_on(changed)], [f"No constants are now valid for {where}."])
    return Summary([*lines, f"For {where}, {now.name} is now in force.", *knock_on(changed)])


def history(address: str, as_json: bool = False) -> Summary:
    with open_store(address) as store:
        records = _records(store)
    if as_json:
        return Summary(json.dumps(records, indent=2).splitlines())
    if not records:
        return Summary([f"{store.name} is empty."])
    return Summary([line for record in records for line in _lines(record)])


def _records(store: Store) -> list[dict[str, Any]]:
    entries, intervals = store.entries(), store.intervals()
    withdrawn = withdrawn_by(entries)
    ends = [interval.start - 1 for interval in intervals[1:]] + [LATEST]
    in_force = {one.source: (one, end) for one, end in zip(intervals, ends, strict=False)}
    at_start = {interval.start: interval.source for interval in intervals}

    def record(entry: Entry) -> dict[str, Any]:
        axis, standing = entry.axis, entry.version not in withdrawn
        found = {
            "version": entry.version,
            "created": entry.created,
            "action": "publish" if entry.reverts is None else "revert",
            f"from_{axis}": axis.value(entry.start),
            "withdrawn_by": withdrawn.get(entry.version),
        }
        if entry.reverts is not None:
            return found | {"reverts": entry.reverts, **entry.details}
        found |= {"sha256": entry.payload, "in_force": None, "replaced_by": None}
        if entry.version in in_force:
            interval, end = in_force[entry.version]
            found["in_force"] = {
                "for": str(Span(axis, interval.start, end)),
                f"until_{axis}": None if end == LATEST else axis.value(end + 1),
                "sha256": interval.payload,
            }
            if interval.payload != entry.payload:  # Its held cells now keep other constants.
                found["in_force"]["gate"] = for_history(gate_record(store.table(interval.payload)))
        elif standing:
            found["replaced_by"] = at_start[entry.start]
        return found | entry.details

    return [record(entry) for entry in entries]


def _lines(record: dict[str, Any]) -> list[str]:
    if record["action"] == "revert":
        what, more = f"withdraws version {record['reverts']}", []
    else:
        start = f"run {record['from_run']}" if "from_run" in record else record["from_time"]
        what, more = f"from {start}", _of_publication(record)
        if record["in_force"]:
            what = f"in force for {record['in_force']['for']}"
        elif record["replaced_by"]:
            what += f", replaced by version {record['replaced_by']}"
    if record["withdrawn_by"]:
        what += f", withdrawn by version {record['withdrawn_by']}"
    more += [f"Note: {record['note']}"] if record["note"] else []
    return [f"Version {record['version']}, {record['created']}: {what}", *(f"  {m}" for m in more)]


def _of_publication(record: dict[str, Any]) -> list[str]:
    now = record | (record["in_force"] or {})
    gate, drift, sha256 = now["gate"], now["drift"], now["sha256"]
    lines = [f"{record['result']['path']} ({sha256[:12]}). New constants: {tally(gate['taken'])}."]
    if record["accepted"]:
        lines.append(f"Accepted by a person: {', '.join(record['accepted'])}.")
    if kept := sum(gate["kept"].values()):
        lines.append(f"Held back, and kept their last good constants: {tally(gate['kept'])}.")
        named = [f"{cell_name(c)} ({c['held_back']}) kept {c['kept_from']}" for c in gate["cells"]]
        lines += _some(named, kept)
    if drift and drift["drifted"]:
        lines.append(
            f"Drifted: {drift['drifted']:,} of {drift['compared']:,}, against {drift['against']}."
        )
        pace = {"last_good": "since its last good constants", "reference": "slowly"}
        lines += _some(
            [f"{cell_name(c)}, {pace[c['since']]}" for c in drift["cells"]], drift["drifted"]
        )
    return lines


def _some(cells: list[str], count: int) -> list[str]:
    rest = [f"and {count - _NAMED:,} more"] if count > _NAMED else []
    return [f"  {text}" for text in (*cells[:_NAMED], *rest)]
