package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root = "../.."

var (
	link        = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	code        = regexp.MustCompile("(?s)```.*?```")
	punctuation = regexp.MustCompile(`[^\w -]`)
)

// prose returns a page's text without its code blocks.
func prose(t *testing.T, page string) string {
	text, err := os.ReadFile(page)
	require.NoError(t, err)
	return code.ReplaceAllString(string(text), "")
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range Pages(root) {
		for _, found := range link.FindAllStringSubmatch(prose(t, page), -1) {
			target := page
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			if _, err := os.Stat(target); !assert.NoError(t, err, page) || found[2] == "" {
				continue
			}
			var anchors []string
			for _, title := range heading.FindAllStringSubmatch(prose(t, target), -1) {
				anchors = append(anchors, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
			}
			assert.Contains(t, anchors, found[2], "%s links to %s", page, target)
		}
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	pages, err := filepath.Glob(root + "/docs/*.md")
	require.NoError(t, err)
	require.NotEmpty(t, pages)
	_, table, _ := strings.Cut(prose(t, root+"/README.md"), "## Manual")
	for _, page := range pages {
		assert.True(t, strings.Contains(table, "(docs/"+filepath.Base(page)+")"), page)
	}
}

func TestTheTestsThatPagesNameExist(t *testing.T) {
	var sources strings.Builder
	for _, pattern := range []string{"*", "*/*", "*/*/*", "*/*/*/*"} {
		files, _ := filepath.Glob(filepath.Join(root, pattern, "*_test.go"))
		for _, file := range files {
			text, _ := os.ReadFile(file)
			sources.Write(text)
		}
	}
	for _, page := range Pages(root) {
		for _, name := range regexp.MustCompile("`((?:Test|Fuzz)[A-Z]\\w+)`").FindAllStringSubmatch(prose(t, page), -1) {
			assert.True(t, strings.Contains(sources.String(), "func "+name[1]+"("), "%s names %s", page, name[1])
		}
	}
}
