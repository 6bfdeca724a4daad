package server

// This file has the routes for a guest's files and folders.

import (
	"cmp"
	"io"
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpserve"
)

func (x *exchange) path() string { return x.URL.Query().Get("path") }

func readFile(x *exchange, guest service.Guest) error {
	httpserve.AllowPauses(x.Context())
	return guest.ReadFile(x.Context(), x.path(), x.raw("application/octet-stream"))
}

func writeFile(x *exchange, guest service.Guest) error {
	bits, given, err := x.number("mode", 8, 12)
	if err != nil {
		return err
	}
	options := api.FileOptions{User: x.URL.Query().Get("user")}
	if given {
		options.Mode = new(uint32(bits))
	}
	httpserve.AllowPauses(x.Context())
	return x.done(guest.WriteFile(x.Context(), x.path(), options, x.Body))
}

func removeFile(x *exchange, guest service.Guest) error {
	return x.done(guest.Remove(x.Context(), x.path()))
}

func readDir(x *exchange, guest service.Guest) error {
	entries, err := guest.ReadDir(x.Context(), cmp.Or(x.path(), "."))
	return answer[api.Dir](x, http.StatusOK)(api.Dir{Entries: entries}, err)
}

func makeDir(x *exchange, guest service.Guest) error {
	return x.done(guest.Mkdir(x.Context(), x.path(), x.URL.Query().Get("user")))
}

func stat(x *exchange, guest service.Guest) error {
	return answer[api.DirEntry](x, http.StatusOK)(guest.Stat(x.Context(), x.path()))
}

func move(x *exchange, guest service.Guest) error {
	var request api.MoveRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	x.entry.File, x.entry.MovedTo = request.From, request.To
	return x.done(guest.Move(x.Context(), request.From, request.To))
}

func readArchive(x *exchange, guest service.Guest) error {
	httpserve.AllowPauses(x.Context())
	return guest.ReadArchive(x.Context(), x.path(), x.raw("application/x-tar"))
}

func writeArchive(x *exchange, guest service.Guest) error {
	httpserve.AllowPauses(x.Context())
	err := guest.WriteArchive(x.Context(), x.path(), x.Body)
	x.finishArchive(err)
	return x.done(err)
}

// finishArchive reads the padding that may follow the end of an archive. A client that is still sending would treat an early reply as a failure.
func (x *exchange) finishArchive(failure error) {
	if failure == nil {
		_, _ = io.CopyN(io.Discard, x.Body, 1<<20)
	}
}

func watch(x *exchange, guest service.Guest) error {
	recursive, err := x.flag("recursive")
	if err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	return answer[struct{}](x, http.StatusOK)(struct{}{}, guest.Watch(x.Context(), x.path(), recursive, x.emit))
}
