package apt

import (
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
)

// source is one component of one suite of a repository.
type source struct {
	uri, suite, component string
	// options holds the source's options under their deb822 names, in lower case.
	options map[string]string
}

const signedBy = "signed-by"

// keptOptions lists the options that say how a repository is verified and fetched. Their names are the same in both source formats.
// The options that are left out choose architectures, languages and indexes that we do not need.
func keptOptions() []string {
	return []string{
		signedBy, "trusted", "allow-insecure", "allow-weak", "allow-downgrade-to-insecure", "inrelease-path", "by-hash", "snapshot",
		"check-valid-until", "valid-until-min", "valid-until-max", "check-date", "date-max-future",
	}
}

// parseSources reads a file in either form of sources.list(5). It returns the enabled sources of packages for amd64.
// It does not report syntax errors, because apt has already accepted the file.
func parseSources(name, text string) (sources []source) {
	entries := parseOneLine
	if path.Ext(name) == ".sources" {
		entries = parseDeb822
	}
	for _, fields := range entries(text) {
		if !servesGuests(fields) {
			continue
		}
		options := maps.Clone(fields)
		maps.DeleteFunc(options, func(name, _ string) bool { return !slices.Contains(keptOptions(), name) })
		for uri := range strings.FieldsSeq(fields["uris"]) {
			for suite := range strings.FieldsSeq(fields["suites"]) {
				for component := range strings.FieldsSeq(fields["components"]) {
					sources = append(sources, source{strings.TrimSuffix(uri, "/") + "/", suite, component, options})
				}
			}
		}
	}
	return sources
}

func servesGuests(fields map[string]string) bool {
	lists := func(name, value string) bool { return slices.Contains(splitList(fields[name]), value) }
	disabled := slices.Contains([]string{"no", "false", "off", "0", "without", "disable"}, strings.ToLower(fields["enabled"]))
	forAMD64 := fields["architectures"] == "" || lists("architectures", "amd64") || lists("architectures-add", "amd64")
	return lists("types", "deb") && !disabled && forAMD64 && !lists("architectures-remove", "amd64")
}

func splitList(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }

var oneLineEntry = regexp.MustCompile(`^\s*(\S+)\s+(?:\[([^\]]*)\]\s*)?("[^"]*"|\S+)\s+(\S+)\s+(.*)`)

// parseOneLine returns each line's fields, under their names in the deb822 form.
func parseOneLine(text string) (entries []map[string]string) {
	renamed := map[string]string{"arch": "architectures", "arch+": "architectures-add", "arch-": "architectures-remove"}
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		parts := oneLineEntry.FindStringSubmatch(strings.TrimSpace(line))
		if parts == nil {
			continue
		}
		fields := map[string]string{}
		for option := range strings.FieldsSeq(parts[2]) {
			name, value, _ := strings.Cut(option, "=")
			if renamed[name] != "" {
				name = renamed[name]
			}
			fields[name] = strings.ReplaceAll(value, `"`, "")
		}
		fields["types"], fields["suites"], fields["components"] = parts[1], parts[4], parts[5]
		fields["uris"] = strings.ReplaceAll(strings.Trim(parts[3], `"`), " ", "%20")
		entries = append(entries, fields)
	}
	return entries
}

// parseDeb822 returns each stanza's fields. A value that is folded over several lines, such as a key, keeps its line breaks.
func parseDeb822(text string) []map[string]string {
	entries, name := []map[string]string{{}}, ""
	for line := range strings.Lines(text) {
		switch fields, content := entries[len(entries)-1], strings.TrimSpace(line); {
		case line[0] == '#':
		case content == "":
			entries = append(entries, map[string]string{})
		case line[0] == ' ' || line[0] == '\t':
			fields[name] = strings.TrimSpace(fields[name] + "\n" + content)
		default:
			key, value, _ := strings.Cut(content, ":")
			name = strings.ToLower(strings.TrimSpace(key))
			fields[name] = strings.TrimSpace(value)
		}
	}
	return entries
}

// stanza formats the source as a deb822 stanza, the only format that can hold an inline key.
func (s source) stanza() string {
	uri := s.uri
	// Use copy: in place of file:, which leaves packages where they are. dpkg could not see them there from inside the new system.
	if folder, local := strings.CutPrefix(uri, "file:"); local {
		uri = "copy:" + folder
	}
	text := fmt.Sprintf("Types: deb\nURIs: %s\nSuites: %s\nComponents: %s\nArchitectures: amd64\n", uri, s.suite, s.component)
	for _, name := range slices.Sorted(maps.Keys(s.options)) {
		text += fmt.Sprintf("%s: %s\n", name, strings.ReplaceAll(s.options[name], "\n", "\n "))
	}
	return text
}

// inlineKey returns the key that is written out in Signed-By, or "" if there is none.
func (s source) inlineKey() string {
	if !strings.Contains(s.options[signedBy], "-----BEGIN") {
		return ""
	}
	return strings.ReplaceAll(s.options[signedBy], "\n.\n", "\n\n") + "\n"
}

// keyFiles returns the paths in Signed-By, and skips any fingerprints there.
func (s source) keyFiles() []string {
	if s.inlineKey() != "" {
		return nil
	}
	return slices.DeleteFunc(splitList(s.options[signedBy]), func(key string) bool { return !path.IsAbs(key) })
}

var distributionKeyring = regexp.MustCompile(`^/usr/share/keyrings/(debian|ubuntu)-archive-keyring\.(gpg|pgp)$`)

// signedByDistribution reports whether Signed-By names the distribution's keyring and no other.
func (s source) signedByDistribution() bool {
	return distributionKeyring.MatchString(s.options[signedBy])
}
