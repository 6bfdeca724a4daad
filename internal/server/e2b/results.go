package e2b

// This file translates what a cell displays to the results that E2B's code interpreter SDKs read.

import (
	"encoding/json"
	"strings"
)

// maxFrame limits the JSON of a data frame that is converted. It is more than mitos's interpreters send.
const maxFrame = 2 << 20

// richResult turns the representations of one value, by media type, into the fields that the SDKs read.
func richResult(forms map[string]string) map[string]any {
	fields := map[string]string{
		"text/plain": "text", "text/html": "html", "text/markdown": "markdown", "text/latex": "latex", "application/json": "json",
		"image/png": "png", "image/jpeg": "jpeg", "image/svg+xml": "svg", "application/pdf": "pdf", "application/javascript": "javascript",
	}
	result, extra := map[string]any{}, map[string]any{}
	for mime, data := range forms {
		var value any = data
		if strings.HasSuffix(mime, "json") && json.Valid([]byte(data)) {
			value = json.RawMessage(data)
		}
		if field, known := fields[mime]; known {
			result[field] = value
		} else {
			extra[mime], result["extra"] = value, extra
		}
	}
	// E2B shows a string without its quotes.
	if text := forms["text/plain"]; len(text) > 1 && text[0] == text[len(text)-1] && (text[0] == '\'' || text[0] == '"') {
		result["text"] = text[1 : len(text)-1]
	}
	if rows := forms["application/json"]; forms["text/html"] != "" && len(rows) <= maxFrame {
		if columns := asColumns(rows); columns != nil {
			delete(result, "json")
			result["data"] = columns
		}
	}
	return result
}

// asColumns turns a data frame's rows into a list for each column. It returns nil for anything else.
func asColumns(text string) map[string][]json.RawMessage {
	var frame struct {
		Columns []json.RawMessage   `json:"columns"`
		Data    [][]json.RawMessage `json:"data"`
	}
	if json.Unmarshal([]byte(text), &frame) != nil || frame.Columns == nil {
		return nil
	}
	columns := map[string][]json.RawMessage{}
	for i, label := range frame.Columns {
		name := string(label)
		_ = json.Unmarshal(label, &name) // a label that is not a string keeps its JSON text
		columns[name] = []json.RawMessage{}
		for _, row := range frame.Data {
			if i >= len(row) {
				return nil
			}
			columns[name] = append(columns[name], row[i])
		}
	}
	return columns
}
