"""Between UTC and local time, for any number of dates and without pandas."""

import datetime
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np

from .._typing import AnyArray
from .columns import Column, is_pandas
from .source import Source

#: No zone is a day from UTC, or changes its clocks twice in two days.
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Zone:
    """The time zone of some stamps. Without one, local time is UTC."""

    stamps: Column
    #: None if the stamps only state their offsets, which then hold until the next stamp.
    rules: datetime.tzinfo | None

    def to_local(self, utc: AnyArray) -> AnyArray:
        return utc if self.stamps.wall is None else utc + self._offsets(utc)

    def to_utc(self, local: AnyArray) -> AnyArray:
        """A time that comes twice is the first of them, and one that is skipped moves on."""
        if self.stamps.wall is None:
            return local
        before, after = self._readings(local)
        only_after = (self.to_local(before) != local) & (self.to_local(after) == local)
        return np.where(only_after, after, before)

    def instants(self, local: AnyArray) -> AnyArray:
        """Every instant at which the clocks show one of these times, sorted."""
        if self.stamps.wall is None:
            return np.sort(local)
        readings = [utc[self.to_local(utc) == local] for utc in self._readings(local)]
        return np.unique(np.concatenate(readings))

    def _readings(self, local: AnyArray) -> tuple[AnyArray, AnyArray]:
        """In UTC, by the offset of the day before and by that of the day after."""
        return local - self._offsets(local - _DAY), local - self._offsets(local + _DAY)

    def _offsets(self, utc: AnyArray) -> AnyArray:
        """Local time less UTC at those instants."""
        if self.rules is None:
            order = np.argsort(self.stamps.values)
            latest = np.searchsorted(self.stamps.values[order], utc, side="right") - 1
            return np.asarray((self.stamps.local - self.stamps.values)[order[latest.clip(0)]])
        days, day_of = np.unique(utc.astype("datetime64[D]"), return_inverse=True)
        at_start = self._look_up(days)
        offsets = at_start[day_of]
        changing = (at_start != self._look_up(days + 1))[day_of]
        minutes, minute_of = np.unique(utc[changing].astype("datetime64[m]"), return_inverse=True)
        offsets[changing] = self._look_up(minutes)[minute_of]
        return offsets

    def _look_up(self, utc: AnyArray) -> AnyArray:
        instants = (each.replace(tzinfo=datetime.UTC) for each in utc.astype("M8[s]").tolist())
        return np.array([each.astimezone(self.rules).utcoffset() for each in instants], "m8[s]")


def time_dtype(source: Source, stamps: Column) -> Any:
    """The pandas or narwhals dtype of the column or index level that ``stamps`` was read from."""
    table = source.table
    if is_pandas(table, "DataFrame"):
        if stamps.name in source.names:
            return table.dtypes.iloc[source.names.index(stamps.name)]
        names = source.level_names
        level = names.index(stamps.name) if stamps.name in names else -1
        return table.index[:0].get_level_values(level).dtype
    if source.is_frame:
        return nw.from_native(table, eager_only=True).schema[stamps.name]
    return table.dtype


def declared_zone(source: Source, stamps: Column) -> datetime.tzinfo | None:
    """The time zone that the stamps' dtype names, or that each of them carries as an object."""
    if stamps.wall is None:
        return None
    dtype = time_dtype(source, stamps)
    zone = getattr(dtype, "tz", None) or getattr(getattr(dtype, "pyarrow_dtype", None), "tz", None)
    zone = zone or getattr(dtype, "time_zone", None)
    if zone is None and dtype == np.dtype(object) and stamps.name in source.names:
        cells = np.asarray(source.table)[~stamps.missing, source.names.index(stamps.name)]
        zones = [getattr(cell, "tzinfo", None) for cell in cells]
        zone = zones[0] if all(each == zones[0] for each in zones) else None
    return zone_from(zone)


def zone_from(name: Any) -> datetime.tzinfo | None:
    """The zone of a name such as "Europe/Paris" or "+01:00". A zone stays as it is."""
    if not isinstance(name, str):
        return name
    if name == "UTC":
        return datetime.UTC
    with suppress(KeyError, ValueError):
        return ZoneInfo(name)
    with suppress(ValueError):
        return datetime.datetime.strptime(name, "%z").tzinfo
    return None


def zone_name(zone: datetime.tzinfo | None) -> Any:
    """The inverse of `zone_from`. A zone without a name stays as it is."""
    if isinstance(zone, datetime.timezone):
        offset = datetime.time(tzinfo=zone).isoformat().removeprefix("00:00:00")
        return "UTC" if offset == "+00:00" else offset
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone
