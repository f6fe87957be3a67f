(* The PLC's side of the hybridloop handshake, in IEC 61131-3 Structured Text.
   In every scan, call one HybridloopHandshake, and then one HybridloopLoop for each manipulated loop. *)

FUNCTION_BLOCK HybridloopHandshake
VAR_INPUT
    Heartbeat : INT;            (* written by the service *)
    Status : INT;               (* written by the service: 0 off, 1 shadow, 2 control, 3 shed *)
    SampleTime : REAL;          (* the service's, in seconds *)
    ScanTime : REAL;            (* seconds since the last call *)
END_VAR
VAR_IN_OUT
    Request : INT;              (* the operator's: 0 off, 1 shadow, 2 control *)
END_VAR
VAR_OUTPUT
    PlcHeartbeat : INT;         (* read by the service *)
    Alive : BOOL;
    Obey : BOOL;
END_VAR
VAR
    LastHeartbeat : INT;
    Still : REAL := 1.0E30;     (* seconds since the heartbeat last moved *)
    Started : BOOL;
END_VAR
    IF PlcHeartbeat >= 32767 THEN
        PlcHeartbeat := 0;
    ELSE
        PlcHeartbeat := PlcHeartbeat + 1;
    END_IF;
    (* A value that was there before the first scan is no sign of life. *)
    IF Started AND Heartbeat <> LastHeartbeat THEN
        Still := 0.0;
    ELSE
        Still := Still + ScanTime;
    END_IF;
    Started := TRUE;
    LastHeartbeat := Heartbeat;
    Alive := Still < 3.0 * SampleTime;
    (* Only an operator can raise it again. *)
    IF NOT Alive AND Request = 2 THEN
        Request := 1;
    END_IF;
    Obey := Request = 2 AND Status = 2;
END_FUNCTION_BLOCK

FUNCTION_BLOCK HybridloopLoop
VAR_INPUT
    Obey : BOOL;                (* from HybridloopHandshake *)
    Remote : BOOL;              (* the operator lets the service have this loop; read by the service *)
    RemoteSetpoint : REAL;      (* written by the service *)
    Low : REAL;
    High : REAL;
    Ramp : REAL := 1.0E30;      (* the largest change a second *)
    ScanTime : REAL;
END_VAR
VAR_IN_OUT
    LocalSetpoint : REAL;       (* the operator's *)
    Setpoint : REAL;            (* the working one: to the PID block, and read back by the service *)
END_VAR
VAR_OUTPUT
    WoundUpLow : BOOL;
    WoundUpHigh : BOOL;
END_VAR
VAR
    Wanted : REAL;
END_VAR
    IF Obey AND Remote THEN
        Wanted := RemoteSetpoint;
    ELSE
        Wanted := LocalSetpoint;
    END_IF;
    (* False for NaN and for infinity. *)
    IF Wanted > -3.0E38 AND Wanted < 3.0E38 THEN
        Setpoint := LIMIT(Setpoint - Ramp * ScanTime, LIMIT(Low, Wanted, High), Setpoint + Ramp * ScanTime);
    END_IF;
    WoundUpLow := Setpoint <= Low;
    WoundUpHigh := Setpoint >= High;
    (* Tracking makes the return to the operator bumpless. *)
    IF Obey AND Remote THEN
        LocalSetpoint := Setpoint;
    END_IF;
END_FUNCTION_BLOCK
