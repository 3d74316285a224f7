"""How many cores this process may use."""

import math
import os
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Those that the process is bound to, or fewer if its container has a CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    return math.ceil(min([allowed, *map(_quota, _control_groups())]))


def _control_groups() -> list[Path]:
    """The folders of the process's groups and their parents, since each may set a quota."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            folders += [_CGROUPS / controllers / each for each in (group, *group.parents)]
    return folders


def _quota(folder: Path) -> float:
    """In cores, from the files of cgroup v2 or v1. Infinite if the group sets none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            if int(quota) > 0:
                return int(quota) / int(period)
        except (OSError, ValueError):  # "max" stands for no quota
            continue
    return math.inf
