"""The routes of the Hub that uploads and downloads use, served from memory on loopback."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import PurePosixPath
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN = "hf_standInToken0123456789"


class StandInHub:
    def __init__(self):
        self.repos = {}
        self.private = set()
        self.blobs = {}
        self.fail_commits = False
        self.requests = 0
        self.refusals = {}
        self.next_refusals = []
        self.authorizations = []
        self.downloads = []
        self.mirrored = set()
        server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"hub": self}))
        self.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def commit(self, repo, changes):
        history = self.repos.setdefault(repo, {})
        files = {**next(reversed(history.values()), {}), **changes}
        sha = hashlib.sha1(f"{repo}{len(history)}".encode()).hexdigest()
        history[sha] = {path: data for path, data in files.items() if data is not None}
        return sha

    def commit_folder(self, repo, folder):
        return self.commit(repo, {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")})

    def snapshot(self, repo, revision="main"):
        sha = next(reversed(self.repos[repo])) if revision in ("main", None) else revision
        return sha, self.repos[repo].get(sha)


def _tree(files):
    folders = {str(folder) for path in files for folder in PurePosixPath(path).parents} - {"."}
    entries = [{"type": "directory", "path": folder, "oid": "0"} for folder in sorted(folders)]
    return entries + [
        {"type": "file", "path": path, "size": len(data), "oid": hashlib.sha1(data).hexdigest()}
        for path, data in files.items()
    ]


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
        self.hub.authorizations.append(self.headers.get("Authorization"))
        return unquote(urlsplit(self.path).path)

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def do_PUT(self):
        self.hub.blobs[self.route.split("/")[-1]] = self.body()
        self.reply({})

    def do_POST(self):
        hub = self.hub
        route = self.route
        body = self.body()
        if route == "/api/validate-yaml":
            return self.reply({})
        if match := re.fullmatch("/api/(datasets/.+)/paths-info/.+", route):
            wanted = parse_qs(body.decode()).get("paths") or json.loads(body)["paths"]
            return self.reply([entry for entry in _tree(hub.snapshot(match[1])[1]) if entry["path"] in wanted])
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
        changes = {f["path"]: hub.blobs.get(f.get("oid")) for f in files}  # None deletes
        sha = hub.commit(repo, changes | {f["path"]: base64.b64decode(f["content"]) for f in files if "content" in f})
        return self.reply({"commitUrl": f"{hub.url}/{repo}/commit/{sha}", "commitOid": sha})

    def do_GET(self):
        route = self.route
        if route == "/api/whoami-v2":
            return self.reply({"name": "me"}) if self.authorized else self.reply({"error": "Invalid token"}, 401)
        pattern = r"(?:/api/models|/api)?/((?:datasets/)?[^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)/?(.*))?"
        repo, kind, revision, path = match.groups() if (match := re.fullmatch(pattern, route)) else [None] * 4
        if self.hub.next_refusals:
            return self.reply({"error": "Busy"}, self.hub.next_refusals.pop(), Retry_After=0)
        if repo in self.hub.refusals:
            return self.reply({"error": "Refused"}, self.hub.refusals[repo])
        if repo not in self.hub.repos or (repo in self.hub.private and not self.authorized):
            return self.reply({}, 404, X_Error_Code="RepoNotFound")
        sha, files = self.hub.snapshot(repo, revision)
        if files is None:
            return self.reply({}, 404, X_Error_Code="RevisionNotFound")
        if kind == "tree":
            below = [entry for entry in _tree(files) if entry["path"].startswith(f"{path}/" if path else "")]
            is_recursive = "recursive=true" in self.path.lower()
            return self.reply([e for e in below if is_recursive or e["path"].rpartition("/")[0] == path])
        if kind != "resolve":
            facts = {"id": repo.removeprefix("datasets/"), "sha": sha, "private": repo in self.hub.private}
            return self.reply(facts | {"siblings": [{"rfilename": name} for name in files]})
        if path not in files and repo in self.hub.mirrored:
            return self.reply({}, 404)
        if path not in files:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        return self.send_file(path, files[path], ETag=f'"{hashlib.sha1(files[path]).hexdigest()}"', X_Repo_Commit=sha)

    def send_file(self, path, data, **headers):
        if self.command == "GET":
            self.hub.downloads.append(path)
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            return self.reply(data[int(span[1]) : int(span[2] or len(data)) + 1], 206, **headers)
        return self.reply(data, **headers)

    do_HEAD = do_GET
