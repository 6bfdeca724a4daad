"""A web service that keeps notes in PostgreSQL. POST adds a note, and GET lists the notes."""

from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pg8000  # type: ignore[import-not-found]

# The service never reconnects, so it keeps working after a fork only because its connection does.
database = pg8000.connect(user="postgres", host="db")
database.autocommit = True
cursor = database.cursor()
cursor.execute("CREATE TABLE IF NOT EXISTS notes (id serial, note text)")


class Notes(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        cursor.execute("SELECT note FROM notes ORDER BY id")
        self.send_response(200)
        self.end_headers()
        self.wfile.write("".join(f"{note}\n" for (note,) in cursor.fetchall()).encode())

    def do_POST(self) -> None:
        note = self.rfile.read(int(self.headers["Content-Length"])).decode()
        cursor.execute("INSERT INTO notes (note) VALUES (%s)", (note,))
        self.do_GET()


server = HTTPServer(("", 8000), Notes)
Path("/tmp/listening").touch()
server.serve_forever()
