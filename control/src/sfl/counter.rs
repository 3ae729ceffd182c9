//! The counters of SFL control and of measurement.

dataplane::counters! {
    /// What SFL counts.
    Counter {
        Sent "sfl_messages_sent" "SFL control, loss and delay messages sent"
        Received "sfl_messages_received" "SFL control, loss and delay messages received"
        Granted "sfl_labels_granted" "Labels granted to neighbours"
        Withdrawn "sfl_labels_withdrawn" "Granted labels that the neighbour gave back"
        Expired "sfl_labels_expired" "Granted labels that the neighbour did not refresh"
        Refused "sfl_queries_refused" "Queries answered with SFL-Unable or an error"
        Retransmitted "sfl_queries_retransmitted" "Queries sent again for want of a response"
        Unread "sfl_intervals_unread" "Intervals whose loss queries all went unanswered"
        MeasurementFailed "sfl_measurements_failed" "Measurements that ended in a failure"
        WithdrawUnanswered "sfl_withdraws_unanswered" "Batches given up without a Withdraw-Ack"
        DropDisabled "sfl_drop_disabled" "Messages on a port that does not enable SFL"
        DropMalformed "sfl_drop_malformed" "Frames and messages that did not parse"
        DropChannelType "sfl_drop_channel_type" "Messages of another channel type"
        DropNotForUs "sfl_drop_other_station" "Frames for another station, or with an impossible source"
        DropNotPeer "sfl_drop_not_peer" "Queries from a neighbour other than the configured peer"
        DropUnexpected "sfl_drop_unexpected" "Responses that were late, repeated or never asked for"
        DropRateLimit "sfl_drop_rate_limit" "Queries beyond the rate that is answered"
        DropTooBig "sfl_drop_too_big" "Messages not sent because they exceed the MTU"
    }
}
