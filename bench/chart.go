package main

import (
	"fmt"
	"html"
	"slices"
)

// asChart draws how much of its target each row uses, as SVG. The bars are scaled so that a single line marks every row's target.
func (r report) asChart() []byte {
	const width, top, rowHeight, left, unit, longest = 860, 56, 24, 330, 300.0, 1.3
	r.Rows = slices.DeleteFunc(slices.Clone(r.Rows), func(r row) bool { return r.Target == 0 })
	height := top + rowHeight*len(r.Rows) + 12
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="13" fill="#222">
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
<text x="12" y="22" font-weight="bold">Share of its target that each measure uses (%s)</text>
`, width, height, html.EscapeString(r.title()))
	for i, row := range r.Rows {
		used, colour, y := row.Ratio/row.Target, "#2a7f62", top+rowHeight*i
		if row.AtLeast {
			used = 1 / used
		}
		if !row.Met {
			colour = "#c2482b"
		}
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="16" fill="%s"/><text x="%.0f" y="%[2]d">%[9]s %[10]s</text>`+"\n",
			left-10, y+13, html.EscapeString(row.Name), left, y, unit*min(max(used, 0), longest), colour, left+unit*longest+10, figure(row.Value.P50), row.Value.Unit)
	}
	return fmt.Appendf(svg, `<path d="M%.0f %d V%d" stroke="#222" stroke-dasharray="4 3"/><text x="%[1]v" y="%[4]d" text-anchor="middle">target</text>
</svg>
`, left+unit, top-4, height-8, top-9)
}
