"""The routes of the Hub that uploads and downloads use, served from memory on loopback."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_standInToken0123456789"


class StandInHub:
    def __init__(self):
        self.repos, self.private, self.blobs, self.fail_commits, self.requests = {}, set(), {}, False, 0
        server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"hub": self}))
        self.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def commit(self, repo, changes):
        history = self.repos.setdefault(repo, {})
        files = {**next(reversed(history.values()), {}), **changes}
        sha = hashlib.sha1(f"{repo}{len(history)}".encode()).hexdigest()
        history[sha] = files
        return sha

    def commit_folder(self, repo, folder):
        return self.commit(repo, {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")})

    def snapshot(self, repo, revision="main"):
        sha = next(reversed(self.repos[repo])) if revision in ("main", None) else revision
        return sha, self.repos[repo].get(sha)


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, body, status=200, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), "Content_Type": "application/json", **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    @property
    def authorized(self):
        return self.headers.get("Authorization") == f"Bearer {TOKEN}"

    @property
    def route(self):
        self.hub.requests += 1
        return unquote(urlsplit(self.path).path)

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def do_PUT(self):
        self.hub.blobs[self.route.split("/")[-1]] = self.body()
        self.reply({})

    def do_POST(self):
        hub, route, body = self.hub, self.route, self.body()
        if route == "/api/validate-yaml":
            return self.reply({})
        if not self.authorized:
            return self.reply({"error": "Invalid credentials"}, 401)
        if route == "/api/repos/create":
            request = json.loads(body)
            repo = f"{request['organization'] or 'me'}/{request['name']}"
            if repo not in hub.repos:
                hub.commit(repo, {})
            if request.get("visibility") == "private" or request.get("private"):
                hub.private.add(repo)
            return self.reply({"url": f"{hub.url}/{repo}"})
        if "/preupload/" in route:
            modes = {
                f["path"]: "lfs" if f["path"].endswith(".safetensors") else "regular"
                for f in json.loads(body)["files"]
            }
            return self.reply(
                {"files": [{"path": p, "uploadMode": m, "shouldIgnore": False} for p, m in modes.items()]}
            )
        if route.endswith("/objects/batch"):
            objects = json.loads(body)["objects"]
            return self.reply(
                {"objects": [o | {"actions": {"upload": {"href": f"{hub.url}/lfs/{o['oid']}"}}} for o in objects]}
            )
        if hub.fail_commits:
            return self.reply({"error": "Storage quota exceeded"}, 403)
        repo = re.fullmatch("/api/models/(.+)/commit/.+", route)[1]
        files = [json.loads(line)["value"] for line in body.splitlines()[1:]]
        sha = hub.commit(
            repo, {f["path"]: hub.blobs[f["oid"]] if "oid" in f else base64.b64decode(f["content"]) for f in files}
        )
        return self.reply({"commitUrl": f"{hub.url}/{repo}/commit/{sha}", "commitOid": sha})

    def do_GET(self):
        match = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)/?(.*))?", self.route)
        repo, kind, revision, path = match.groups() if match else [None] * 4
        if repo not in self.hub.repos or (repo in self.hub.private and not self.authorized):
            return self.reply({}, 404, X_Error_Code="RepoNotFound")
        sha, files = self.hub.snapshot(repo, revision)
        if files is None:
            return self.reply({}, 404, X_Error_Code="RevisionNotFound")
        oids = {name: hashlib.sha1(data).hexdigest() for name, data in files.items()}
        if kind == "tree":
            return self.reply([{"type": "file", "path": p, "size": len(files[p]), "oid": oids[p]} for p in files])
        if kind != "resolve":
            return self.reply({"id": repo, "sha": sha, "siblings": [{"rfilename": name} for name in files]})
        if path not in files:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        return self.reply(files[path], ETag=f'"{oids[path]}"', X_Repo_Commit=sha)

    do_HEAD = do_GET
