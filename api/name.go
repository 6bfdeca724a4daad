package api

import (
	"fmt"
	"regexp"
	"strings"
)

var dnsLabel = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)

// CheckName returns an error unless name is a DNS label. Names become host names and Kubernetes object names.
func CheckName(name string) error {
	if dnsLabel.MatchString(name) {
		return nil
	}
	return Invalid("name", fmt.Sprintf("%.80q is not a DNS label", name),
		"Use 1 to 63 lower-case letters, digits and hyphens, with no hyphen at either end.")
}

// OrgSeparator joins a name to its org, as in app@acme. Only the server's operator sees names in that form.
const OrgSeparator = "@"

// CheckQualifiedName is like CheckName, but also accepts NAME@ORG.
func CheckQualifiedName(qualified string) error {
	name, org, found := strings.Cut(qualified, OrgSeparator)
	if err := CheckName(name); err != nil || !found {
		return err
	}
	return CheckName(org)
}
