package agent

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"mitos.run/mitos/internal/guest/protocol"
)

// account is a user that has been resolved as Docker does it, from a name or number with an optional ":group".
type account struct {
	syscall.Credential
	name, home string
}

func lookupAccount(spec string) (account, error) {
	user, group, _ := strings.Cut(spec, ":")
	if user == "" || user == "root" {
		user = "0"
	}
	var found account
	if entry := findEntry(readDatabase("/etc/passwd", 6), user); entry != nil {
		found.name, found.home = entry[0], entry[5]
		found.Uid, _ = parseID(entry[2])
		found.Gid, _ = parseID(entry[3])
	} else if uid, numeric := parseID(user); numeric {
		found.Uid, found.home = uid, "/"
	} else {
		return found, fmt.Errorf("no user %q in /etc/passwd: %w", user, syscall.EINVAL)
	}
	if found.Uid == 0 && group == "" {
		return found, nil
	}
	return found, found.resolveGroups(group)
}

func (a *account) resolveGroups(group string) error {
	groups := readDatabase("/etc/group", 4)
	if group == "" {
		for _, entry := range groups {
			if gid, ok := parseID(entry[2]); ok && a.name != "" && slices.Contains(strings.Split(entry[3], ","), a.name) {
				a.Groups = append(a.Groups, gid)
			}
		}
		return nil
	}
	if entry := findEntry(groups, group); entry != nil {
		group = entry[2]
	}
	var numeric bool
	if a.Gid, numeric = parseID(group); !numeric {
		return fmt.Errorf("no group %q in /etc/group: %w", group, syscall.EINVAL)
	}
	return nil
}

func home(request protocol.User) (protocol.Path, error) {
	found, err := lookupAccount(request.User)
	return protocol.Path{Path: []byte(found.home)}, err
}

// owners holds /etc/passwd and /etc/group, for naming the owners of files.
type owners struct{ users, groups [][]string }

func readOwners() owners {
	return owners{readDatabase("/etc/passwd", 3), readDatabase("/etc/group", 3)}
}

func nameOf(entries [][]string, id uint32) string {
	number := strconv.FormatUint(uint64(id), 10)
	if entry := findEntry(entries, number); entry != nil {
		return entry[0]
	}
	return number
}

// readDatabase parses a file such as /etc/passwd, and returns the lines that have enough fields. A missing file counts as empty.
func readDatabase(path string, fields int) (entries [][]string) {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if entry := strings.Split(strings.TrimSpace(line), ":"); len(entry) >= fields {
			entries = append(entries, entry)
		}
	}
	return entries
}

func findEntry(entries [][]string, nameOrID string) []string {
	for _, entry := range entries {
		if entry[0] == nameOrID || entry[2] == nameOrID {
			return entry
		}
	}
	return nil
}

func parseID(text string) (uint32, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return uint32(id), err == nil
}
