"""The result of a reduction: its images, their files, and figures of its health."""
