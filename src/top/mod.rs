#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args, _: &crate::api::Socket) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
