"""The parameters that several routes take, each with what the API's page says of it."""

from typing import Annotated

from fastapi import Path, Query

IMAGE_EXAMPLE = "app/web/2025-01-31:09:00:00"

BuildNumber = Annotated[int, Path(description="The build's `id`.", examples=[1])]
StreamName = Annotated[str, Path(description="A stream's name, with its slashes.", examples=["app/web"])]
ImageReference = Annotated[
    str,
    Path(
        description="An image's full name, a channel, or a stream's name. "
        "A stream's name means the image that was built last, even if that is a trial.",
        examples=[IMAGE_EXAMPLE],
    ),
]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most to list.")]
