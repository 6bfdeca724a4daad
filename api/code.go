package api

// The languages that have an interpreter.
const (
	LanguagePython     = "python"
	LanguageJavaScript = "javascript"
	LanguageShell      = "shell"
)

// CodeContext names one interpreter of a sandbox, with variables of its own. It starts on first use.
type CodeContext struct {
	// Language is python if left out.
	Language string `json:"language,omitempty"`
	// Context is "default" if left out.
	Context string `json:"context,omitempty"`
}

// CodeContextList holds the running interpreters, oldest first.
type CodeContextList struct {
	Contexts []CodeContext `json:"contexts"`
}

// CodeRequest asks an interpreter to run a cell of code.
type CodeRequest struct {
	Code string `json:"code"`
	CodeContext
	// Env is set for this cell only.
	Env map[string]string `json:"env,omitempty"`
	// Cwd is the folder in which the interpreter starts, if it is not running yet.
	Cwd string `json:"cwd,omitempty"`
	// TimeoutMS is how long the cell may run before it is interrupted. The default is a minute.
	TimeoutMS int64 `json:"timeout_ms,omitempty"`
}

// Display is one representation of an object that a cell displayed, such as a table's HTML.
type Display struct {
	Mime string `json:"mime"`
	// Data is text, JSON included, or base64 for a binary type.
	Data string `json:"data"`
	// Index numbers the displayed objects from zero. All representations of one object have the same index.
	Index int `json:"index"`
	// Main marks the value of the cell's last expression.
	Main bool `json:"main,omitempty"`
	// More says that another representation of the same object follows.
	More bool `json:"more,omitempty"`
}

// The names of the CodeErrors that mitos reports itself. All other names come from the cell's code.
const (
	CodeErrorTimeout = "TimeoutError"
	CodeErrorDied    = "InterpreterDied"
)

// CodeError is why a cell did not finish.
type CodeError struct {
	Name      string `json:"name"`
	Value     string `json:"value"`
	Traceback string `json:"traceback"`
}

// CodeResult is the outcome of a cell.
type CodeResult struct {
	// Text is the value of the last expression. It is nil if there is none.
	Text       *string    `json:"text"`
	Results    []Display  `json:"results"`
	Stdout     string     `json:"stdout"`
	Stderr     string     `json:"stderr"`
	Error      *CodeError `json:"error"`
	DurationMS float64    `json:"duration_ms"`
	TimedOut   bool       `json:"timed_out"`
	Truncated  bool       `json:"truncated"`
}
