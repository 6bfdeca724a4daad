package main

import (
	"cmp"
	"fmt"
	"strings"
)

const typeScriptPrelude = "// " + header + `
// The JSON bodies and the routes of the HTTP API.
`

var typeScriptScalars = map[string]string{
	"string": "string", "integer": "number", "number": "number", "boolean": "boolean", "object": "Record<string, unknown>", "null": "null",
}

func renderTypeScript(m model) string {
	var out strings.Builder
	out.WriteString(typeScriptPrelude)
	for _, named := range m.types {
		out.WriteString("\n" + typeScriptComment("", named.doc))
		if named.fields == nil {
			fmt.Fprintf(&out, "export type %s = %s;\n", named.name, typeScriptType(named.alias))
			continue
		}
		fmt.Fprintf(&out, "export interface %s {\n", named.name)
		for _, f := range named.fields {
			optional := "?"
			if f.required {
				optional = ""
			}
			fmt.Fprintf(&out, "%s  %s%s: %s;\n", typeScriptComment("  ", f.doc), f.name, optional, typeScriptType(f.wireType))
		}
		out.WriteString("}\n")
	}
	out.WriteString("\n/** The JSON that each operation takes and returns. */\nexport interface Operations {\n")
	for _, r := range m.routes {
		fmt.Fprintf(&out, "  %s: { request: %s; reply: %s };\n", r.operation, cmp.Or(r.request, "never"), cmp.Or(r.reply, "unknown"))
	}
	out.WriteString("}\n\n/** The method and the path of each operation. */\n")
	out.WriteString("export const ROUTES: Record<keyof Operations, [method: string, path: string]> = {\n")
	for _, r := range m.routes {
		fmt.Fprintf(&out, "  %s: [%q, %q],\n", r.operation, r.method, r.path)
	}
	out.WriteString("};\n")
	return out.String()
}

func typeScriptType(t wireType) string {
	return t.join(func(m member) string {
		switch {
		case m.name != "":
			return m.name
		case m.literals != nil:
			return strings.Join(m.literals, " | ")
		case m.listOf != nil:
			item := typeScriptType(m.listOf)
			if strings.Contains(item, "|") {
				item = "(" + item + ")"
			}
			return item + "[]"
		case m.mapOf != nil:
			return "Record<string, " + typeScriptType(m.mapOf) + ">"
		}
		return typeScriptScalars[m.scalar]
	})
}

func typeScriptComment(indent, doc string) string {
	if doc == "" {
		return ""
	}
	return indent + "/** " + strings.ReplaceAll(oneLine(doc), "*/", `*\/`) + " */\n"
}
