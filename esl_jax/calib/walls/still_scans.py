"""Tell which time maps show the same still scene."""

from collections.abc import Iterable

import numpy as np

from esl_jax.errors import EslError

MOST_SCANS = 60  # of one scene; more would only cost memory
MOST_POSES = 24
STILL = 0.002  # of the sweep: about two of the laser's lines


def scene_change(first: np.ndarray, second: np.ndarray) -> float:
    """By what share of the sweep some quarter of one time map is shifted against the other. Noise cancels."""
    lit = np.isfinite(first), np.isfinite(second)
    both = lit[0] & lit[1]
    if both.sum() < max(0.5 * max(each.sum() for each in lit), 4):
        return np.inf
    shifts = (second - first)[both], (second - first).T[both.T]
    return max(abs(float(np.median(part))) for shift in shifts for part in np.array_split(shift, 4))


def group_still(time_maps: Iterable[np.ndarray], name: str) -> dict[int, list[np.ndarray]]:
    """The maps of each scene, under the index of its first. Maps with no events are passed over."""
    groups: dict[int, list[np.ndarray]] = {}
    for index, time_map in enumerate(time_maps):
        if np.isnan(time_map).all():
            continue
        same = (group for group in reversed(groups.values()) if scene_change(group[0], time_map) < STILL)
        group = next(same, None) or groups.setdefault(index, [])
        if len(group) < MOST_SCANS:
            group.append(time_map)
        if len(groups) > MOST_POSES:
            raise EslError(
                f"{name} shows more than {MOST_POSES} different scenes, so the rig or the scene was moving. "
                "Stand the rig on something, and scan each wall while nothing moves."
            )
    if not groups:
        raise EslError(f"{name} holds no lit pixel. Project white onto a wall in the camera's view.")
    return groups
