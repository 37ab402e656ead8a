"""Following a folder while the camera writes into it."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

from ..settings.schema import Settings
from .survey import Problem, RawFile, Stamp, Survey

log = logging.getLogger(__name__)

# The seconds after which an unfinished file counts as bad. Cameras write a cube in less.
_PATIENCE = 60.0

Found = tuple[list[RawFile], list[Problem]]


def finished_files(survey: Survey, settings: Settings) -> Iterator[Found]:
    """Yield the finished and the bad files when they change; end after ``idle`` quiet seconds.

    A file is finished when it holds all that its header claims, and neither it nor its timing file
    has changed for ``settle`` seconds by our own clock (a file server's may differ). The second
    test catches a camera that sets aside the whole file first and fills it in afterwards.
    """
    log.info("Watching %s; stop with Ctrl-C.", survey.raw)
    since: dict[Stamp, float] = {}
    last: Found = ([], [])
    news = time.monotonic()
    while True:
        stamps, now = survey.stamps(), time.monotonic()
        if since.keys() != set(stamps):
            since, news = {stamp: since.get(stamp, now) for stamp in stamps}, now
        settled = [stamp for stamp in stamps if now - since[stamp] >= settings.settle]
        files, problems = survey.read(settled)
        young = {Path(stamp[0]) for stamp in stamps if now - since[stamp] < _PATIENCE}
        found = (
            [file for file in files if not file.missing_frames],
            [problem for problem in problems if problem.path not in young],
        )
        if found != last:
            last = found
            yield found
        elif settings.idle and now - news >= max(settings.idle, settings.settle):
            return
        time.sleep(settings.poll)
