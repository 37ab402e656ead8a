"""Following a folder while the camera writes into it."""

import logging
import time
from collections.abc import Iterator

from ..pipeline.config import Config
from .survey import RawFile, Stamp, Survey

log = logging.getLogger(__name__)


def finished_files(survey: Survey, config: Config) -> Iterator[list[RawFile]]:
    """Yield the finished files whenever they change; end after ``idle`` seconds without news.

    A file is finished when it holds all that its header claims, and neither it nor its timing file
    has changed for ``settle`` seconds by our own clock (a file server's may differ). The second
    test catches a camera that sets aside the whole file first and fills it in afterwards.
    """
    log.info("Watching %s; stop with Ctrl-C.", survey.raw)
    since: dict[Stamp, float] = {}
    last: list[RawFile] = []
    news = time.monotonic()
    while True:
        stamps, now = survey.stamps(), time.monotonic()
        if since.keys() != set(stamps):
            since, news = {stamp: since.get(stamp, now) for stamp in stamps}, now
        settled = [stamp for stamp in stamps if now - since[stamp] >= config["settle"]]
        files = [file for file in survey.read(settled)[0] if not file.missing_frames]
        if files != last:
            last = files
            yield files
        elif config["idle"] and now - news >= max(config["idle"], config["settle"]):
            return
        time.sleep(config["poll"])
