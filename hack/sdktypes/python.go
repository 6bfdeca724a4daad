package main

import (
	"fmt"
	"slices"
	"strings"
)

// Python 3.10 has no NotRequired. Annotations are never evaluated, so only a type checker needs typing_extensions.
const pythonPrelude = "# " + header + `
# ruff: noqa: E501
# fmt: off
"""The JSON bodies and the routes of the HTTP API."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

if TYPE_CHECKING:
    from typing_extensions import NotRequired
`

var (
	pythonScalars = map[string]string{
		"string": "str", "integer": "int", "number": "float", "boolean": "bool", "object": "dict[str, Any]", "null": "None",
	}
	pythonKeywords = strings.Fields(`and as assert async await break class continue def del elif else except finally for from
		global if import in is lambda nonlocal not or pass raise return try while with yield`)
)

func renderPython(m model) string {
	var out strings.Builder
	out.WriteString(pythonPrelude)
	for _, named := range m.types {
		out.WriteString("\n\n" + pythonComment("", named.doc))
		switch {
		case named.fields == nil:
			// The quotes let an alias name a type that is defined further down.
			fmt.Fprintf(&out, "%s: TypeAlias = '%s'\n", named.name, pythonType(named.alias))
		case slices.ContainsFunc(named.fields, func(f field) bool { return slices.Contains(pythonKeywords, f.name) }):
			// A class cannot have a field whose name is a keyword.
			fmt.Fprintf(&out, "%s = TypedDict(%q, {\n", named.name, named.name)
			for _, f := range named.fields {
				fmt.Fprintf(&out, "%s    %q: '%s',\n", pythonComment("    ", f.doc), f.name, pythonFieldType(named, f))
			}
			out.WriteString("})\n")
		default:
			fmt.Fprintf(&out, "class %s(TypedDict):\n", named.name)
			for _, f := range named.fields {
				fmt.Fprintf(&out, "%s    %s: %s\n", pythonComment("    ", f.doc), f.name, pythonFieldType(named, f))
			}
		}
	}
	out.WriteString("\n\nOperation: TypeAlias = Literal[\n")
	for _, r := range m.routes {
		fmt.Fprintf(&out, "    %q,\n", r.operation)
	}
	out.WriteString("]\n\n# The method and the path of each operation.\nROUTES: dict[Operation, tuple[str, str]] = {\n")
	for _, r := range m.routes {
		fmt.Fprintf(&out, "    %q: (%q, %q),\n", r.operation, r.method, r.path)
	}
	out.WriteString("}\n")
	return out.String()
}

func pythonFieldType(owner namedType, f field) string {
	switch {
	case f.required:
		return pythonType(f.wireType)
	case strings.HasSuffix(owner.name, "Request"):
		// When the SDK sends a request, it leaves out the fields that are None.
		return "NotRequired[" + pythonType(f.wireType.orNull()) + "]"
	}
	return "NotRequired[" + pythonType(f.wireType) + "]"
}

func pythonType(t wireType) string {
	return t.join(func(m member) string {
		switch {
		case m.name != "":
			return m.name
		case m.literals != nil:
			return "Literal[" + strings.Join(m.literals, ", ") + "]"
		case m.listOf != nil:
			return "list[" + pythonType(m.listOf) + "]"
		case m.mapOf != nil:
			return "dict[str, " + pythonType(m.mapOf) + "]"
		}
		return pythonScalars[m.scalar]
	})
}

func pythonComment(indent, doc string) string {
	if doc == "" {
		return ""
	}
	return indent + "# " + oneLine(doc) + "\n"
}
