package e2b

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

const maxPage = 100

// position returns a key that sorts items by age. The key of a page's last item is the token for the next page.
// So a list stays in order even if items come and go between pages.
func position(created time.Time, id string) string {
	return fmt.Sprintf("%020d.%s", created.UnixNano(), id)
}

// replyWithPage replies with the page of items that the query asks for. By default, the newest items come first.
func replyWithPage[T any](c server.Call, items []T, positionOf func(T) string) error {
	limit, err := number(c, "limit", maxPage)
	if err != nil {
		return err
	}
	direction, known := map[string]int{"": -1, "desc": -1, "asc": 1}[c.URL.Query().Get("order")]
	if !known || limit == 0 {
		return api.Invalid("query", "its order is not known, or its limit is 0", fmt.Sprintf("Give asc or desc, and a limit from 1 to %d.", maxPage))
	}
	if after := c.URL.Query().Get("nextToken"); after != "" {
		items = slices.DeleteFunc(items, func(item T) bool { return direction*cmp.Compare(positionOf(item), after) <= 0 })
	}
	slices.SortFunc(items, func(a, b T) int { return direction * cmp.Compare(positionOf(a), positionOf(b)) })
	limit = min(limit, maxPage)
	if int64(len(items)) > limit {
		items = items[:limit]
		c.Writer().Header().Set("X-Next-Token", positionOf(items[limit-1]))
	}
	return c.Reply(http.StatusOK, items)
}
