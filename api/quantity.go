package api

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Quantity is an amount as Kubernetes writes it, such as "2", "500m" or "512Mi".
// In JSON it may also be a number.
type Quantity string

const mebibyte = 1 << 20

var quantityPattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*(m|[kKMGT]i?)?B?$`)

var quantityUnits = map[string]float64{
	"": 1, "m": 1e-3,
	"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12,
	"Ki": 1 << 10, "Mi": 1 << 20, "Gi": 1 << 30, "Ti": 1 << 40,
}

// Mebibytes returns the Quantity for n MiB. It uses Gi if n is a whole number of gibibytes.
func Mebibytes(n int) Quantity {
	if n%1024 == 0 {
		return Quantity(fmt.Sprintf("%dGi", n/1024))
	}
	return Quantity(fmt.Sprintf("%dMi", n))
}

// Count returns the amount, rounded up to a whole number.
func (q Quantity) Count() (int, error) { return q.in(1) }

// MiB returns the amount as a size, rounded up to whole mebibytes.
func (q Quantity) MiB() (int, error) { return q.in(mebibyte) }

func (q Quantity) in(unit float64) (int, error) {
	match := quantityPattern.FindStringSubmatch(strings.TrimSpace(string(q)))
	if match == nil || quantityUnits[match[2]] == 0 {
		return 0, fmt.Errorf("%q is not a quantity", string(q))
	}
	number, err := strconv.ParseFloat(match[1], 64)
	amount := math.Ceil(number * quantityUnits[match[2]] / unit)
	if err != nil || amount > math.MaxInt32 {
		return 0, fmt.Errorf("%q is too large", string(q))
	}
	return int(amount), nil
}

// UnmarshalJSON accepts a string or a number.
func (q *Quantity) UnmarshalJSON(data []byte) error {
	var number json.Number
	if data[0] != '"' && json.Unmarshal(data, &number) == nil {
		*q = Quantity(number)
		return nil
	}
	return json.Unmarshal(data, (*string)(q))
}
