package apt

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
)

const sourcesFile = "etc/apt/sources.list"

// PublicFiles returns the files that make apt in an image use this mirror: a sources.list and any keys, by their paths in the image.
// The files hold no credentials, and no source that only this host can reach.
func (m *Mirror) PublicFiles() map[string]string {
	files := map[string]string{sourcesFile: ""}
	for _, s := range m.sources {
		uri := publicURI(s.uri)
		if uri == nil {
			continue
		}
		options, keys := maps.Clone(s.options), s.ownKeys()
		delete(options, signedBy)
		if len(keys) > 0 {
			maps.Copy(files, keys)
			options[signedBy] = "/" + strings.Join(slices.Sorted(maps.Keys(keys)), ",/")
		}
		files[sourcesFile] += fmt.Sprintf("deb %s%s %s %s\n", bracketed(options), uri, s.suite, s.component)
	}
	return files
}

// PublicSources returns the sources.list of PublicFiles.
func (m *Mirror) PublicSources() string { return m.PublicFiles()[sourcesFile] }

// PublicHosts returns the hosts that PublicSources names. A host includes its port if the source gives one.
func (m *Mirror) PublicHosts() (hosts []string) {
	for _, s := range m.sources {
		if uri := publicURI(s.uri); uri != nil && !slices.Contains(hosts, uri.Host) {
			hosts = append(hosts, uri.Host)
		}
	}
	return hosts
}

func bracketed(options map[string]string) string {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(options)) {
		words = append(words, name+"="+options[name])
	}
	if words == nil {
		return ""
	}
	return "[" + strings.Join(words, " ") + "] "
}

// ownKeys returns the source's keys, by their paths in an image. It leaves out the distribution's keyring, which an image already has.
func (s source) ownKeys() map[string]string {
	keys := map[string]string{}
	add := func(key string) {
		// apt tells a key's encoding by the file's name.
		extension := "gpg"
		if strings.Contains(key, "-----BEGIN") {
			extension = "asc"
		}
		keys[fmt.Sprintf("etc/apt/keyrings/mirror-%.4x.%s", sha256.Sum256([]byte(key)), extension)] = key
	}
	if key := s.inlineKey(); key != "" {
		add(key)
	}
	for _, file := range s.keyFiles() {
		// Skip a key that cannot be read. The host's own apt reports that problem.
		if key, err := os.ReadFile(file); err == nil && !s.signedByDistribution() {
			add(string(key))
		}
	}
	return keys
}

// publicURI returns a repository's URL for use on another machine, without credentials. It returns nil if there is no such URL.
func publicURI(uri string) *url.URL {
	parsed, err := url.Parse(redact(uri))
	// A query, or what is left of a malformed password, may be a secret.
	if err != nil || strings.ContainsAny(redact(uri), "@?") {
		return nil
	}
	switch parsed.Scheme {
	case "mirror+file", "mirror+copy":
		for _, listed := range readMirrorList(strings.TrimSuffix(parsed.Path, "/")) {
			if found := publicURI(listed); found != nil {
				return found
			}
		}
	case "http", "https", "mirror", "mirror+http", "mirror+https":
		if address, _ := netip.ParseAddr(parsed.Hostname()); !address.IsLoopback() && parsed.Hostname() != "localhost" {
			return parsed
		}
	}
	return nil
}

// readMirrorList reads an apt-transport-mirror(1) list. It returns the mirrors that serve everything for amd64, in order of priority.
func readMirrorList(file string) (uris []string) {
	text, _ := os.ReadFile(file) // the host's own apt reports a list that cannot be read
	priorities := map[string]int{}
	for line := range strings.Lines(string(text)) {
		words := strings.Fields(line)
		if len(words) == 0 || !strings.HasPrefix(words[0], "http") {
			continue
		}
		tags := map[string][]string{}
		for _, word := range words[1:] {
			name, value, _ := strings.Cut(word, ":")
			tags[name] = append(tags[name], value)
		}
		partial := tags["type"] != nil || tags["arch"] != nil && !slices.Contains(tags["arch"], "amd64")
		if partial {
			continue
		}
		priority, err := strconv.Atoi(strings.Join(tags["priority"], ""))
		if err != nil {
			priority = math.MaxInt
		}
		uris, priorities[words[0]] = append(uris, words[0]), priority
	}
	slices.SortStableFunc(uris, func(a, b string) int { return cmp.Compare(priorities[a], priorities[b]) })
	return uris
}
