"""A small web app, with pages that misbehave. It runs in a sandbox: `python3 shop.py PORT`."""

import os
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

PAGES = {
    "/": """<title>Shop</title><h1>Order</h1><form method=post>
        <label>Name <input name=name></label>
        <label>Size <select name=size><option>Small<option value=l>Large</select></label>
        <button>Send</button></form>
        <a href=/long target=_blank>Catalogue</a> <a href=/silent>Nowhere</a>
        <p>Twice</p><p>Twice</p><button disabled>Sold out</button>""",
    "/dialogs": """<script>alert('Welcome'); onbeforeunload = () => 'Stay'</script>
        <button onclick="this.textContent = 'Hello ' + prompt('Who?')">Ask</button>""",
    "/broken": """<img src=/absent.png><script>console.error('bad \\x1b[31mred \\ud83d')</script>
        <script>null.boom</script>""",
    "/long": "".join(f"<p>Item number {n} of the catalogue</p>" for n in range(600))
    + """<script>onscroll = () => { document.title = 'Scrolled' }</script>""",
    "/secret": f"<p>{'x' * 11_960}{os.environ.get('TOKEN')}{'x' * 100}</p>",
    "/spin": "<button onclick='for (;;);'>Spin</button>",
    "/frame": "<iframe src=/dialogs></iframe>",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/silent":
            time.sleep(600)
        self.page(PAGES.get(self.path, "<h1>Not here</h1>"), self.path in (*PAGES, "/endless"))
        while self.path == "/endless":
            self.wfile.write(b"<p>More</p>" + b" " * 1000)
            time.sleep(0.2)

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        order = f"{form['name'][0]} ordered {form['size'][0]}"
        Path("orders.txt").write_text(order)
        self.page(f"<body style='background: #008000'><h1>{order}</h1>", True)

    def page(self, html, found):
        self.send_response(200 if found else 404)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(html.encode())

    def log_message(self, *_):
        pass


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
