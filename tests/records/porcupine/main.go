// Asks Porcupine whether each history on standard input is that of linearizable registers.
package main

import (
	"encoding/json"
	"log"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

// An operation's Value is the one that it wrote, or that it saw.
type operation struct {
	Key, Value, Sent, Ended int64
	IsRead                  bool
}

const nothing int64 = -2

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[int64][]porcupine.Operation{}
		for _, each := range history {
			key := each.Input.(operation).Key
			byKey[key] = append(byKey[key], each)
		}
		for _, part := range byKey {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return nothing },
	Step: func(state, input, _ any) (bool, any) {
		own := input.(operation)
		return !own.IsRead || own.Value == state, own.Value
	},
}

func main() {
	var histories [][]operation
	if err := json.NewDecoder(os.Stdin).Decode(&histories); err != nil {
		log.Fatal(err)
	}
	var verdicts []bool
	began := time.Now()
	for _, history := range histories {
		var operations []porcupine.Operation
		for _, each := range history {
			operations = append(operations, porcupine.Operation{Input: each, Call: each.Sent, Return: each.Ended})
		}
		verdicts = append(verdicts, porcupine.CheckOperations(registers, operations))
	}
	json.NewEncoder(os.Stdout).Encode(map[string]any{"verdicts": verdicts, "seconds": time.Since(began).Seconds()})
}
