import http.server
import json

from imaginator.errors import ImaginatorError
from imaginator.server.status.troubles import Alerts
from tests.server.servers import eventually, serving_site
from tests.services.servers import serving
from tests.sites import sh


class Chat(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        if status == 200:
            self.server.alerts.append(body)
        self.send_response(status)
        self.end_headers()

    def log_message(self, *arguments):
        pass


def test_each_failure_and_recovery_is_told_once(site):
    site.stream("app", {"scripts/10-<b>": sh("false")})
    chat = http.server.HTTPServer(("127.0.0.1", 0), Chat)
    chat.alerts, chat.status = [], 500
    url = f"http://127.0.0.1:{chat.server_port}/secret-path"
    with serving(chat):
        with serving_site(site, alert_url=url) as api:
            api.finished(api.request("app"))
            trouble = eventually(lambda: api.get("status")["troubles"].get("alerts"))
            assert trouble == "the alert webhook answered with HTTP 500"
        chat.status = 200
        with serving_site(site, alert_url=url) as api:
            api.finished(api.request("app"))
            eventually(lambda: chat.alerts)
            site.edit("app", {"scripts/10-<b>": None})
            api.build("app")
            eventually(lambda: len(chat.alerts) > 1)
    failure, recovery = chat.alerts
    assert [it["subject"] for it in failure["failed"]] == ["stream app"]
    assert "10-&lt;b&gt;" in failure["text"]
    assert recovery == {
        "text": "stream app recovered",
        "failed": [],
        "recovered": [{"subject": "stream app"}],
    }


class FullHistory:
    def note(self, name, default):
        return default

    def set_note(self, name, value):
        raise ImaginatorError("the disk is full")


def test_a_full_disk_does_not_repeat_an_alert():
    chat = http.server.HTTPServer(("127.0.0.1", 0), Chat)
    chat.alerts, chat.status = [], 200
    alerts = Alerts(f"http://127.0.0.1:{chat.server_port}/", FullHistory())
    with serving(chat):
        for _ in range(2):
            alerts.send({"schedule": "the disk is full"})
    assert [it["text"] for it in chat.alerts] == ["schedule failed: the disk is full"]
