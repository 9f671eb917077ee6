"""Time zones as text, which can be saved."""

import datetime


def zone_name(zone: datetime.tzinfo) -> str:
    """Name a zone so that pandas can find it again. One with no name counts as UTC."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if offset := zone.utcoffset(None):
        return datetime.timezone(offset).tzname(None)
    # A dateutil zone shows only the file that it was read from.
    _, found, name = str(zone).partition("zoneinfo/")
    return name.rstrip("')") if found else "UTC"
