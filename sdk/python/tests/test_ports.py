import os

import httpx

from environment import WITHOUT
from support import eventually, fails_with

ECHO = """#!/bin/sh
printf 'Content-Type: text/plain\\r\\n\\r\\n'
echo "$REQUEST_METHOD $QUERY_STRING $HTTP_X_WORD $(head -c "$CONTENT_LENGTH")"
"""


def test_ports(shell):
    with fails_with("port_closed"):
        shell.request(8000)

    shell.files.write("site/index.html", "hello")
    shell.files.write("site/cgi-bin/echo", ECHO, mode=0o755)
    shell.exec_background("httpd -f -p 8000 -h site")
    eventually(lambda: ":8000" in shell.exec("netstat -ltn").stdout)

    assert shell.request(8000).text == "hello"
    assert shell.request(8000, "/missing").status_code == 404
    assert shell.request(8000, "/../../index.html").text == "hello"
    echo = shell.request(8000, "/cgi-bin/echo?a=1", method="POST", params={"b": "2"}, headers={"X-Word": "w"}, json=[1])
    assert echo.raise_for_status().text == "POST a=1&b=2 w [1]\n"

    if "preview" in WITHOUT:
        return
    # The preview's host name ends in localhost, which means the server's machine. So connect to the server's address.
    host = httpx.URL(os.environ["MITOS_URL"]).host
    preview = httpx.URL(shell.preview_url(8000))
    page = httpx.get(preview.copy_with(host=host), headers={"Host": preview.netloc.decode()}, trust_env=False)
    assert page.text == "hello"
