"""The JSON API. Each module has a function that makes its routes for a service."""

PREFIX = "/api/v1"
ABOUT = """\
Where the server has tokens, send one as `Authorization: Bearer TOKEN`. Every route that takes `GET` also \
takes `HEAD`. A refusal is JSON with `message` and `hint`.

Send a duration as a number of seconds, or as text such as `"10m"`, `"1h30m"` or `"7d"`. Answers give \
durations in seconds and sizes in bytes. Times are in UTC.\
"""
